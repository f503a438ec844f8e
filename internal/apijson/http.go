package apijson

import (
	"net/http"
	"strings"

	"google.golang.org/protobuf/proto"

	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

// Write sends m as the reply to an HTTP request.
func Write(w http.ResponseWriter, status int, m proto.Message) {
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.Header().Set("Cache-Control", "no-store")
	w.WriteHeader(status)
	_, _ = w.Write(append(Marshal(m), '\n')) // A caller that has left needs no answer.
}

// WriteError sends err with the status of its code.
func WriteError(w http.ResponseWriter, err *apiv1.Error) {
	status := err.HTTPStatus()
	if status == http.StatusTooManyRequests || status == http.StatusServiceUnavailable {
		w.Header().Set("Retry-After", "1")
	}
	Write(w, status, &apiv1.ErrorResponse{Error: err})
}

// routes has the HTTP method and path of each call.
var routes = map[string]string{
	apiv1.Leader_Admit_FullMethodName:         "POST /v1/tickets",
	apiv1.Leader_GetTicket_FullMethodName:     "GET /v1/tickets/{id}",
	apiv1.Leader_RenewTicket_FullMethodName:   "POST /v1/tickets/{id}/renew",
	apiv1.Leader_ReleaseTicket_FullMethodName: "DELETE /v1/tickets/{id}",
	apiv1.Leader_ListTickets_FullMethodName:   "GET /v1/tickets",
	apiv1.Leader_Explain_FullMethodName:       "POST /v1/explain",
	apiv1.Leader_ExplainTicket_FullMethodName: "GET /v1/tickets/{id}/explain",
	apiv1.Leader_GetStatus_FullMethodName:     "GET /v1/status",
	apiv1.Leader_GetActivity_FullMethodName:   "GET /v1/activity",
	apiv1.Leader_DrainNode_FullMethodName:     "POST /v1/nodes/{node}/drain",

	apiv1.Policies_GetPolicy_FullMethodName:          "GET /v1/policy",
	apiv1.Policies_PutPolicy_FullMethodName:          "PUT /v1/policy",
	apiv1.Policies_ResetPolicy_FullMethodName:        "DELETE /v1/policy",
	apiv1.Policies_ListPolicyVersions_FullMethodName: "GET /v1/policy/history",
	apiv1.Policies_RollBackPolicy_FullMethodName:     "POST /v1/policy/rollback",
	apiv1.Policies_ExecuteSql_FullMethodName:         "POST /v1/sql",
	apiv1.Policies_ListWorkloads_FullMethodName:      "GET /v1/workloads",
	apiv1.Policies_ListResources_FullMethodName:      "GET /v1/resources",
	apiv1.Policies_GetScheduler_FullMethodName:       "GET /v1/scheduler",
}

// Route returns the HTTP method and path of a gRPC method.
func Route(call string) (method, path string, ok bool) { return strings.Cut(routes[call], " ") }
