// Command openapi is a plugin for buf, which `make generate` runs. It writes
// docs/openapi.json from the protos, their comments, and the table of HTTP routes.
package main

import (
	"encoding/json"
	"net/http"
	"strings"

	"github.com/getkin/kin-openapi/openapi3"
	"google.golang.org/protobuf/compiler/protogen"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/types/pluginpb"

	"github.com/slotd/slotd/internal/apijson"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

func main() {
	protogen.Options{}.Run(func(plugin *protogen.Plugin) error {
		plugin.SupportedFeatures = uint64(pluginpb.CodeGeneratorResponse_FEATURE_PROTO3_OPTIONAL)
		doc := newDocument()
		for _, file := range plugin.Files {
			for _, message := range file.Messages {
				if message.Desc.Name() == "ErrorResponse" {
					doc.refer(message)
				}
			}
			for _, service := range file.Services {
				for _, method := range service.Methods {
					doc.addCall(method)
				}
			}
		}
		out := json.NewEncoder(plugin.NewGeneratedFile("docs/openapi.json", ""))
		out.SetIndent("", " ")
		return out.Encode(doc.T)
	})
}

type document struct{ *openapi3.T }

func newDocument() document {
	doc := document{&openapi3.T{
		OpenAPI: "3.0.3", Paths: openapi3.NewPaths(), Servers: openapi3.Servers{{URL: "http://127.0.0.1:7070"}},
		Info: &openapi3.Info{Title: "slotd", Version: "v1", Description: "The HTTP API of a leader. Any leader answers for any ticket. " +
			"Generated from the protos by `make generate`."},
		Security: openapi3.SecurityRequirements{{"token": {}}, {}},
		Components: &openapi3.Components{Schemas: openapi3.Schemas{}, SecuritySchemes: openapi3.SecuritySchemes{
			"token": {Value: openapi3.NewSecurityScheme().WithType("http").WithScheme("bearer")},
		}},
	}}
	for name, summary := range map[string]string{"healthz": "The process is up.", "readyz": "An arbiter serves it.", "metrics": "Its metrics, for Prometheus."} {
		text := openapi3.NewContentWithSchema(openapi3.NewStringSchema(), []string{"text/plain"})
		probe := &openapi3.Operation{OperationID: name, Description: summary, Tags: []string{"Probes"}, Security: openapi3.NewSecurityRequirements()}
		probe.Responses = openapi3.NewResponses(openapi3.WithName("200", openapi3.NewResponse().WithDescription(summary).WithContent(text)))
		if name == "readyz" {
			probe.AddResponse(http.StatusServiceUnavailable, openapi3.NewResponse().WithDescription("Why it is not ready.").WithContent(text))
		}
		doc.AddOperation("/"+name, http.MethodGet, probe)
	}
	return doc
}

func (doc document) addCall(method *protogen.Method) {
	name := "/" + string(method.Parent.Desc.FullName()) + "/" + method.GoName
	verb, path, routed := apijson.Route(name)
	if !routed {
		return
	}
	op := &openapi3.Operation{OperationID: method.GoName, Description: prose(method.Comments), Tags: []string{method.Parent.GoName}}
	op.Responses = openapi3.NewResponses(openapi3.WithName("default",
		openapi3.NewResponse().WithDescription("An error. docs/api.md has the codes and their statuses.").WithJSONSchemaRef(reference("ErrorResponse"))))
	outcomes := map[int]string{http.StatusOK: "Done."}
	if name == apiv1.Leader_Admit_FullMethodName {
		outcomes = map[int]string{http.StatusCreated: "It runs.", http.StatusAccepted: "It is queued.", http.StatusOK: "The idempotency key's ticket has ended."}
	}
	for status, meaning := range outcomes {
		op.AddResponse(status, openapi3.NewResponse().WithDescription(meaning).WithJSONSchemaRef(doc.refer(method.Output)))
	}
	doc.addRequest(op, method.Input, verb, path)
	doc.AddOperation(path, verb, op)
}

// addRequest gives each field one place, though the leader takes it in the body or the URL.
func (doc document) addRequest(op *openapi3.Operation, request *protogen.Message, verb, path string) {
	body, jsonBody := openapi3.NewObjectSchema().WithoutAdditionalProperties(), verb == http.MethodPost && request.Desc.Fields().ByName("text") == nil
	for _, field := range request.Fields {
		name, schema := string(field.Desc.Name()), doc.schemaOf(field)
		switch {
		case strings.Contains(path, "{"+name+"}"):
			op.AddParameter(&openapi3.Parameter{In: openapi3.ParameterInPath, Name: name, Required: true, Schema: schema})
		case field.Desc.Kind() == protoreflect.BytesKind:
			op.RequestBody = &openapi3.RequestBodyRef{Value: openapi3.NewRequestBody().WithRequired(true).WithSchemaRef(schema, []string{"text/plain"})}
		case jsonBody:
			body.WithPropertyRef(name, schema)
			op.RequestBody = &openapi3.RequestBodyRef{Value: openapi3.NewRequestBody().WithJSONSchema(body)}
		default:
			op.AddParameter(&openapi3.Parameter{In: openapi3.ParameterInQuery, Name: name, Schema: schema})
		}
	}
}
