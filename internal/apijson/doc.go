// Package apijson is the JSON form of the API's messages.
//
// It differs from protojson where people and jq would trip: 64-bit integers are
// numbers, a state is "running" and not "TICKET_STATE_RUNNING", a duration may
// be written "500ms", zero counts are shown, and a wrong field is answered with
// the nearest right one.
package apijson

import (
	"strings"

	"google.golang.org/protobuf/reflect/protoreflect"
)

// EnumWord returns a value's name in lower case, without its enum's prefix.
func EnumWord(enum protoreflect.EnumDescriptor, number protoreflect.EnumNumber) string {
	prefix := strings.TrimSuffix(string(enum.Values().ByNumber(0).Name()), "UNSPECIFIED")
	value := enum.Values().ByNumber(number)
	if value == nil {
		return "unspecified"
	}
	return strings.ToLower(strings.TrimPrefix(string(value.Name()), prefix))
}

// Word returns an enum value as the API writes it.
func Word(e protoreflect.Enum) string { return EnumWord(e.Descriptor(), e.Number()) }
