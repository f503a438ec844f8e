package apijson

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/slotd/slotd/internal/exact"
	"github.com/slotd/slotd/internal/setting"
	"github.com/slotd/slotd/internal/text"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

// Unmarshal reads a request into m. An empty body is an empty object, and an
// unknown field is an error.
func Unmarshal(body []byte, m proto.Message) error {
	body, err := text.DecodeFile(body)
	if err != nil {
		return fmt.Errorf("the body %w", err)
	}
	if body = bytes.TrimSpace(body); len(body) == 0 {
		return nil
	}
	return decoder{}.message("", body, m.ProtoReflect())
}

// UnmarshalReply reads a reply into m. It passes over the fields and enum values
// that a later release may have added.
func UnmarshalReply(body []byte, m proto.Message) error {
	return decoder{lenient: true}.message("", body, m.ProtoReflect())
}

// UnmarshalQuery reads the parameters of a URL into m. Values for a list may be
// repeated, or separated by commas.
func UnmarshalQuery(query map[string][]string, m proto.Message) error {
	target := m.ProtoReflect()
	for _, name := range slices.Sorted(maps.Keys(query)) {
		field, err := fieldNamed(target, "parameter", "", name)
		if err != nil {
			return err
		}
		words := query[name]
		if field.IsList() {
			words = strings.FieldsFunc(strings.Join(words, ","), func(r rune) bool { return r == ',' })
		}
		if slices.ContainsFunc(words, func(word string) bool { return !utf8.ValidString(word) }) {
			return fmt.Errorf("%s is not UTF-8 text", name)
		}
		if !field.IsList() && len(words) != 1 {
			return fmt.Errorf("%s is given %d times: give it once", name, len(words))
		}
		raw, err := json.Marshal(words)
		if err != nil {
			return err
		}
		if !field.IsList() {
			raw = raw[1 : len(raw)-1]
		}
		if err := (decoder{}).field(name, raw, target, field); err != nil {
			return err
		}
	}
	return nil
}

type decoder struct{ lenient bool }

func fieldNamed(m protoreflect.Message, what, path, name string) (protoreflect.FieldDescriptor, error) {
	fields := m.Descriptor().Fields()
	if field := fields.ByName(protoreflect.Name(name)); field != nil {
		return field, nil
	}
	names := make([]string, fields.Len())
	for i := range names {
		names[i] = string(fields.Get(i).Name())
	}
	return nil, fmt.Errorf("unknown %s %q; %s", what, path+text.Clip(name), text.Choices(name, names))
}

// message reads an object. path is empty, or its field's name and a dot.
func (d decoder) message(path string, raw []byte, m protoreflect.Message) error {
	var members map[string]json.RawMessage
	if err := json.Unmarshal(raw, &members); err != nil {
		if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
			return fmt.Errorf("the body is not JSON: %w, at byte %d", syntax, syntax.Offset)
		}
		if path == "" {
			return errors.New(`the body must be a JSON object, such as {"org": "acme"}`)
		}
		return wrong(strings.TrimSuffix(path, "."), raw, errors.New("use an object"))
	}
	for _, name := range slices.Sorted(maps.Keys(members)) {
		field, err := fieldNamed(m, "field", path, name)
		if err != nil && d.lenient {
			continue
		}
		if err == nil {
			err = d.field(path+name, members[name], m, field)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (d decoder) field(path string, raw []byte, m protoreflect.Message, field protoreflect.FieldDescriptor) error {
	switch {
	case string(raw) == "null":
	case field.IsMap():
		var members map[string]json.RawMessage
		if json.Unmarshal(raw, &members) != nil {
			return wrong(path, raw, errors.New("use an object"))
		}
		into := m.Mutable(field).Map()
		for key, member := range members {
			if wholeNumber.Match(member) {
				member = []byte(strconv.Quote(string(member)))
			}
			value, err := d.value(path+"."+key, member, field.MapValue(), into.NewValue)
			if err != nil {
				return err
			}
			into.Set(protoreflect.ValueOfString(key).MapKey(), value)
		}
	case field.IsList():
		var items []json.RawMessage
		if json.Unmarshal(raw, &items) != nil {
			return wrong(path, raw, errors.New("use a list"))
		}
		into := m.Mutable(field).List()
		for _, item := range items {
			value, err := d.value(path, item, field, into.NewElement)
			if err != nil {
				return err
			}
			into.Append(value)
		}
	default:
		value, err := d.value(path, raw, field, func() protoreflect.Value { return m.NewField(field) })
		if err != nil {
			return err
		}
		m.Set(field, value)
	}
	return nil
}

// value reads one value of the field's type. blank makes an empty one.
func (d decoder) value(path string, raw []byte, field protoreflect.FieldDescriptor, blank func() protoreflect.Value) (protoreflect.Value, error) {
	if field.Kind() == protoreflect.MessageKind && field.Message().Name() == "Json" {
		return protoreflect.ValueOfMessage((&apiv1.Json{Text: string(raw)}).ProtoReflect()), nil
	}
	if field.Kind() == protoreflect.MessageKind && field.Message().FullName().Parent() != "google.protobuf" {
		value := blank()
		return value, d.message(path+".", raw, value.Message())
	}
	// Numbers and booleans may come quoted, as protojson and URLs have them.
	word, quoted := string(raw), raw[0] == '"'
	if quoted {
		if err := json.Unmarshal(raw, &word); err != nil {
			return protoreflect.Value{}, wrong(path, raw, err)
		}
	} else if field.Kind() == protoreflect.StringKind {
		return protoreflect.Value{}, wrong(path, raw, errors.New("use a string"))
	}
	value, err := d.scalar(word, field)
	if err != nil {
		return value, wrong(path, raw, err)
	}
	return value, nil
}

func (d decoder) scalar(word string, field protoreflect.FieldDescriptor) (protoreflect.Value, error) {
	switch field.Kind() {
	case protoreflect.BoolKind:
		b, err := setting.Bool(word)
		return protoreflect.ValueOfBool(b), err
	case protoreflect.Int32Kind:
		n, err := setting.Int(math.MinInt32, math.MaxInt32)(word)
		return protoreflect.ValueOfInt32(int32(n)), err
	case protoreflect.Int64Kind:
		n, err := parseInt64(word)
		return protoreflect.ValueOfInt64(n), err
	case protoreflect.DoubleKind:
		f, err := strconv.ParseFloat(word, 64)
		if err != nil || !exact.Finite(f) {
			return protoreflect.Value{}, errors.New("use a number")
		}
		return protoreflect.ValueOfFloat64(f), nil
	case protoreflect.BytesKind:
		return protoreflect.Value{}, errors.New("send it as the body")
	case protoreflect.EnumKind:
		return d.enum(word, field.Enum())
	case protoreflect.MessageKind:
		if field.Message().Name() == "Duration" {
			duration, err := setting.Duration(word)
			return protoreflect.ValueOfMessage(durationpb.New(duration).ProtoReflect()), err
		}
		at, err := time.Parse(time.RFC3339Nano, word)
		return protoreflect.ValueOfMessage(timestamppb.New(at).ProtoReflect()), err
	default:
		return protoreflect.ValueOfString(word), nil
	}
}

// parseInt64 also takes 1e12 and 5.0, which some JSON encoders write.
func parseInt64(word string) (int64, error) {
	if n, err := strconv.ParseInt(word, 10, 64); err == nil {
		return n, nil
	}
	if f, err := strconv.ParseFloat(word, 64); err == nil && f == math.Trunc(f) && math.Abs(f) < math.MaxInt64 {
		return int64(f), nil
	}
	return 0, errors.New("use a whole number below 2^63")
}

func (d decoder) enum(word string, enum protoreflect.EnumDescriptor) (protoreflect.Value, error) {
	var words []string
	for i := range enum.Values().Len() {
		number := enum.Values().Get(i).Number()
		if words = append(words, EnumWord(enum, number)); strings.EqualFold(word, words[i]) {
			return protoreflect.ValueOfEnum(number), nil
		}
	}
	if d.lenient {
		return protoreflect.ValueOfEnum(0), nil
	}
	return protoreflect.Value{}, errors.New(text.Choices(word, words[1:]))
}

func wrong(path string, raw []byte, allowed error) error {
	return fmt.Errorf("%s cannot be %s: %w", path, text.Printable(text.Clip(string(raw))), allowed)
}
