package e2e

import (
	"fmt"
	"io"
	"maps"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/getkin/kin-openapi/openapi3"
	"github.com/getkin/kin-openapi/openapi3filter"
	"github.com/getkin/kin-openapi/routers/legacy"

	"github.com/slotd/slotd/internal/apijson"
	"github.com/slotd/slotd/internal/testkit"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

// Every operation is called on a leader, and both the request and the reply must be as described.
func TestOpenAPIDescribesTheRoutes(t *testing.T) {
	t.Parallel()
	doc, err := openapi3.NewLoader().LoadFromFile("../../docs/openapi.json")
	testkit.OK(t, err)
	for _, schema := range doc.Components.Schemas {
		schema.Value.WithoutAdditionalProperties() // Clients must allow for new fields, but this test must not.
	}
	router, err := legacy.NewRouter(doc) // It validates the document.
	testkit.OK(t, err)
	c, called := newCluster(t, 1, 1, testkit.SlotsOn...), map[string]bool{}
	check := func(status int, method, path, body string) string {
		t.Helper()
		req, err := http.NewRequestWithContext(t.Context(), method, doc.Servers[0].URL+path, strings.NewReader(body))
		testkit.OK(t, err)
		req.Header.Set("Content-Type", map[bool]string{true: "application/json", false: "text/plain"}[strings.HasPrefix(body, "{")])
		route, parameters, err := router.FindRoute(req)
		testkit.OK(t, err)
		input := &openapi3filter.RequestValidationInput{Request: req, PathParams: parameters, Route: route, Options: &openapi3filter.Options{
			AuthenticationFunc: openapi3filter.NoopAuthenticationFunc,
		}}
		testkit.OK(t, openapi3filter.ValidateRequest(t.Context(), input))
		r := c.via.call(status, method, path, body)
		testkit.Equal(t, "its status is listed", route.Operation.Responses.Status(status) != nil, status < 400)
		testkit.OK(t, openapi3filter.ValidateResponse(t.Context(), &openapi3filter.ResponseValidationInput{
			RequestValidationInput: input, Status: r.code, Header: r.header, Body: io.NopCloser(strings.NewReader(r.body)),
		}))
		called[method+" "+route.Path] = true
		return r.body
	}

	check(200, "POST", "/v1/sql?note=test", "CREATE WORKLOAD one IN all SETTINGS max_concurrent_queries = 1, engine.threads = 2, engine.mode = 'fast'")
	first := "/v1/tickets/" + parse[ticket](t, check(201, "POST", "/v1/tickets", `{"workload": "one", "actor": ["a"], "lease": "10m"}`)).ID
	second := "/v1/tickets/" + parse[ticket](t, check(202, "POST", "/v1/tickets", `{"workload": "one", "async": true}`)).ID
	check(429, "POST", "/v1/tickets", `{"workload": "one", "timeout": "1ms"}`)
	check(200, "POST", first+"/renew", `{"progress": {"fraction": 0.5}}`)
	check(200, "POST", "/v1/explain", `{"workload": "one"}`)
	for _, path := range []string{
		first, second + "/explain", "/v1/tickets?state=queued&state=running&page_size=1", "/v1/status", "/v1/activity", "/v1/policy?format=sql",
		"/v1/policy/history", "/v1/workloads", "/v1/resources", "/v1/scheduler", "/healthz", "/readyz", "/metrics",
	} {
		check(200, "GET", path, "")
	}
	check(200, "DELETE", first+"?outcome=completed&result_count=3", "")
	check(404, "GET", "/v1/tickets/nothing-1", "")
	check(200, "POST", "/v1/nodes/n0/drain", `{"grace": "1s"}`)
	check(400, "PUT", "/v1/policy", "CREATE NONSENSE")
	check(200, "PUT", "/v1/policy?dry_run=true", "CREATE WORKLOAD all")
	check(200, "POST", "/v1/policy/rollback", `{"version": 0}`)
	check(200, "DELETE", "/v1/policy", "")

	described, served := []string{}, []string{"GET /healthz", "GET /metrics", "GET /readyz"}
	for path, item := range doc.Paths.Map() {
		for method := range item.Operations() {
			described = append(described, method+" "+path)
		}
	}
	for _, method := range apiv1.Leader_ServiceDesc.Methods {
		served = append(served, routeOf(apiv1.Leader_ServiceDesc.ServiceName, method.MethodName))
	}
	for _, method := range apiv1.Policies_ServiceDesc.Methods {
		served = append(served, routeOf(apiv1.Policies_ServiceDesc.ServiceName, method.MethodName))
	}
	slices.Sort(described)
	slices.Sort(served)
	testkit.Equal(t, "what is described", fmt.Sprint(described), fmt.Sprint(served))
	testkit.Equal(t, "what was called", fmt.Sprint(slices.Sorted(maps.Keys(called))), fmt.Sprint(served))
}

func routeOf(service, call string) string {
	method, path, _ := apijson.Route("/" + service + "/" + call)
	return method + " " + path
}
