package main

import (
	"strings"

	"github.com/getkin/kin-openapi/openapi3"
	"google.golang.org/protobuf/compiler/protogen"
	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/slotd/slotd/internal/apijson"
)

func prose(comments protogen.CommentSet) string {
	return strings.Join(strings.Fields(string(comments.Leading)), " ")
}

func reference(name string) *openapi3.SchemaRef {
	return openapi3.NewSchemaRef("#/components/schemas/"+name, nil)
}

// refer adds a message's schema, unless it is there. No field is required: a message
// may be sent as well as read.
func (doc document) refer(message *protogen.Message) *openapi3.SchemaRef {
	name := string(message.Desc.Name())
	if doc.Components.Schemas[name] == nil {
		schema := openapi3.NewObjectSchema()
		schema.Description, doc.Components.Schemas[name] = prose(message.Comments), schema.NewRef()
		for _, field := range message.Fields {
			schema.WithPropertyRef(string(field.Desc.Name()), doc.schemaOf(field))
		}
	}
	return reference(name)
}

// schemaOf describes a field as package apijson writes it.
func (doc document) schemaOf(field *protogen.Field) *openapi3.SchemaRef {
	var schema *openapi3.SchemaRef
	switch {
	case field.Desc.IsMap():
		schema = openapi3.NewObjectSchema().WithAdditionalProperties(openapi3.NewOneOfSchema(openapi3.NewStringSchema(), openapi3.NewInt64Schema())).NewRef()
	case field.Desc.IsList():
		schema = openapi3.NewArraySchema().NewRef()
		schema.Value.Items = doc.elementOf(field)
	default:
		schema = doc.elementOf(field)
	}
	if schema.Value != nil {
		schema.Value.Description = strings.TrimSpace(prose(field.Comments) + " " + schema.Value.Description)
	}
	return schema
}

func (doc document) elementOf(field *protogen.Field) *openapi3.SchemaRef {
	schema := openapi3.NewStringSchema()
	switch field.Desc.Kind() {
	case protoreflect.BoolKind:
		schema = openapi3.NewBoolSchema()
	case protoreflect.Int32Kind:
		schema = openapi3.NewInt32Schema()
	case protoreflect.Int64Kind:
		schema = openapi3.NewInt64Schema()
	case protoreflect.DoubleKind:
		schema = openapi3.NewFloat64Schema().WithFormat("double")
	case protoreflect.EnumKind:
		for _, value := range field.Enum.Values[1:] {
			schema.Enum = append(schema.Enum, apijson.EnumWord(field.Enum.Desc, value.Desc.Number()))
		}
	case protoreflect.MessageKind:
		switch field.Message.Desc.Name() {
		case "Duration":
			schema.Description = `A duration, such as "1.5s".`
		case "Timestamp":
			schema = openapi3.NewDateTimeSchema()
		case "Json":
			schema = openapi3.NewObjectSchema().WithAnyAdditionalProperties()
		default:
			return doc.refer(field.Message)
		}
	}
	return schema.NewRef()
}
