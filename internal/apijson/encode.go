package apijson

import (
	"cmp"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/slotd/slotd/internal/exact"
	"github.com/slotd/slotd/internal/text"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

// Marshal returns m on one line, its fields in the order of their declaration.
func Marshal(m proto.Message) []byte { return appendMessage(make([]byte, 0, 512), m.ProtoReflect()) }

// MarshalQuery returns the fields of m that are set, other than bytes, as the
// parameters of a URL.
func MarshalQuery(m proto.Message) url.Values {
	query := url.Values{}
	for field, value := range m.ProtoReflect().Range {
		add := func(value protoreflect.Value) {
			if field.Kind() == protoreflect.StringKind {
				query.Add(string(field.Name()), value.String())
			} else if field.Kind() != protoreflect.BytesKind {
				query.Add(string(field.Name()), strings.Trim(string(appendValue(nil, field, value)), `"`))
			}
		}
		if !field.IsList() {
			add(value)
			continue
		}
		for i := range value.List().Len() {
			add(value.List().Get(i))
		}
	}
	return query
}

func appendMessage(out []byte, m protoreflect.Message) []byte {
	switch known := m.Interface().(type) {
	case *apiv1.Json:
		return append(out, cmp.Or(known.GetText(), "null")...)
	case *durationpb.Duration:
		return text.AppendJSON(out, strconv.FormatFloat(float64(known.AsDuration())/1e9, 'f', -1, 64)+"s")
	case *timestamppb.Timestamp:
		return text.AppendJSON(out, known.AsTime().Format(time.RFC3339Nano))
	}
	out = append(out, '{')
	for fields, i := m.Descriptor().Fields(), 0; i < fields.Len(); i++ {
		field := fields.Get(i)
		if field.HasPresence() && !m.Has(field) {
			continue
		}
		out = appendKey(out, string(field.Name()))
		switch value := m.Get(field); {
		case field.IsMap():
			out = appendMap(out, field.MapValue(), value.Map())
		case field.IsList():
			out = append(out, '[')
			for j := range value.List().Len() {
				out = appendValue(separate(out), field, value.List().Get(j))
			}
			out = append(out, ']')
		default:
			out = appendValue(out, field, value)
		}
	}
	return append(out, '}')
}

var wholeNumber = regexp.MustCompile(`^(0|-?[1-9][0-9]{0,17})$`)

// appendMap is for settings, whose values are text but mostly whole numbers.
func appendMap(out []byte, field protoreflect.FieldDescriptor, m protoreflect.Map) []byte {
	var keys []protoreflect.MapKey
	for key := range m.Range {
		keys = append(keys, key)
	}
	slices.SortFunc(keys, func(a, b protoreflect.MapKey) int { return strings.Compare(a.String(), b.String()) })
	out = append(out, '{')
	for _, key := range keys {
		if out = appendKey(out, key.String()); wholeNumber.MatchString(m.Get(key).String()) {
			out = append(out, m.Get(key).String()...)
		} else {
			out = appendValue(out, field, m.Get(key))
		}
	}
	return append(out, '}')
}

func appendKey(out []byte, key string) []byte {
	return append(text.AppendJSON(separate(out), key), ':')
}

// separate adds a comma unless an object or a list has just been opened.
func separate(out []byte) []byte {
	if last := out[len(out)-1]; last == '{' || last == '[' {
		return out
	}
	return append(out, ',')
}

func appendValue(out []byte, field protoreflect.FieldDescriptor, value protoreflect.Value) []byte {
	switch field.Kind() {
	case protoreflect.MessageKind:
		return appendMessage(out, value.Message())
	case protoreflect.EnumKind:
		return text.AppendJSON(out, EnumWord(field.Enum(), value.Enum()))
	case protoreflect.BoolKind:
		return strconv.AppendBool(out, value.Bool())
	case protoreflect.Int32Kind, protoreflect.Int64Kind:
		return strconv.AppendInt(out, value.Int(), 10)
	case protoreflect.DoubleKind:
		if !exact.Finite(value.Float()) {
			return append(out, "null"...)
		}
		return strconv.AppendFloat(out, value.Float(), 'f', -1, 64)
	default:
		return text.AppendJSON(out, value.String())
	}
}
