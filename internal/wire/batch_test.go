package wire

import (
	"math"
	"strings"
	"testing"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
)

// fill sets every field to something large, so that a field which mostBytes overlooks
// shows. Lists get three elements.
func fill(m protoreflect.Message) {
	value := func(field protoreflect.FieldDescriptor, empty protoreflect.Value) protoreflect.Value {
		switch field.Kind() {
		case protoreflect.MessageKind:
			fill(empty.Message())
			return empty
		case protoreflect.StringKind:
			return protoreflect.ValueOfString(strings.Repeat("x", 20_000))
		case protoreflect.BoolKind:
			return protoreflect.ValueOfBool(true)
		case protoreflect.Int32Kind:
			return protoreflect.ValueOfInt32(math.MaxInt32)
		case protoreflect.Uint32Kind:
			return protoreflect.ValueOfUint32(math.MaxUint32)
		case protoreflect.Int64Kind:
			return protoreflect.ValueOfInt64(math.MaxInt64)
		default:
			return protoreflect.ValueOfUint64(math.MaxUint64)
		}
	}
	for i := range m.Descriptor().Fields().Len() {
		field := m.Descriptor().Fields().Get(i)
		if !field.IsList() {
			m.Set(field, value(field, m.NewField(field)))
			continue
		}
		list := m.Mutable(field).List()
		for range 3 {
			list.Append(value(field, list.NewElement()))
		}
	}
}

func TestNoFieldIsLeftOutOfAnItemsBytes(t *testing.T) {
	for _, full := range []interface {
		item
		proto.Message
	}{&Request{}, &Reply{}} {
		fill(full.ProtoReflect())
		if counted, size := full.mostBytes(), proto.Size(full); counted < size {
			t.Errorf("a %T of %d bytes is counted as %d", full, size, counted)
		}
	}
}
