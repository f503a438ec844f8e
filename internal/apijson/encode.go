package apijson

import (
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
)

// Marshal returns m on one line, its fields in the order of their declaration.
func Marshal(m proto.Message) []byte { return appendMessage(make([]byte, 0, 512), m.ProtoReflect()) }

func appendMessage(out []byte, m protoreflect.Message) []byte {
	switch known := m.Interface().(type) {
	case *durationpb.Duration:
		return text.AppendJSON(out, strconv.FormatFloat(known.AsDuration().Seconds(), 'f', -1, 64)+"s")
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

func appendMap(out []byte, field protoreflect.FieldDescriptor, m protoreflect.Map) []byte {
	var keys []protoreflect.MapKey
	for key := range m.Range {
		keys = append(keys, key)
	}
	slices.SortFunc(keys, func(a, b protoreflect.MapKey) int { return strings.Compare(a.String(), b.String()) })
	out = append(out, '{')
	for _, key := range keys {
		out = appendValue(appendKey(out, key.String()), field, m.Get(key))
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
		return text.AppendJSON(out, enumWord(field.Enum(), value.Enum()))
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
