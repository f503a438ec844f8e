package service

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/slotd/slotd/internal/apierr"
	"github.com/slotd/slotd/internal/apijson"
	"github.com/slotd/slotd/internal/auth"
	"github.com/slotd/slotd/internal/console"
	"github.com/slotd/slotd/internal/intake"
	"github.com/slotd/slotd/internal/silence"
	"github.com/slotd/slotd/internal/text"
	"github.com/slotd/slotd/internal/tracing"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
	"github.com/slotd/slotd/pkg/policy"
)

// methods are the handlers of one path.
type methods map[string]http.HandlerFunc

func (m methods) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if handler := m[r.Method]; handler != nil {
		handler(w, r)
		return
	}
	allowed := strings.Join(slices.Sorted(maps.Keys(m)), ", ")
	w.Header().Set("Allow", allowed)
	apijson.Write(w, http.StatusMethodNotAllowed, &apiv1.ErrorResponse{Error: apierr.Invalid("this path takes %s", allowed)})
}

func newHandler(guard *auth.Guard, api apiv1.LeaderServer, rules apiv1.PoliciesServer) http.Handler {
	mux, paths := http.NewServeMux(), map[string]methods{}
	for call, handler := range map[string]route{
		apiv1.Leader_Admit_FullMethodName:                endpoint(api.Admit, created),
		apiv1.Leader_ListTickets_FullMethodName:          endpoint(api.ListTickets, nil),
		apiv1.Leader_GetTicket_FullMethodName:            endpoint(api.GetTicket, nil),
		apiv1.Leader_RenewTicket_FullMethodName:          endpoint(api.RenewTicket, nil),
		apiv1.Leader_ReleaseTicket_FullMethodName:        endpoint(api.ReleaseTicket, nil),
		apiv1.Leader_Explain_FullMethodName:              endpoint(api.Explain, nil),
		apiv1.Leader_ExplainTicket_FullMethodName:        endpoint(api.ExplainTicket, nil),
		apiv1.Leader_GetStatus_FullMethodName:            endpoint(api.GetStatus, nil),
		apiv1.Leader_GetActivity_FullMethodName:          endpoint(api.GetActivity, nil),
		apiv1.Leader_DrainNode_FullMethodName:            endpoint(api.DrainNode, nil),
		apiv1.Policies_GetPolicy_FullMethodName:          endpoint(rules.GetPolicy, tagged),
		apiv1.Policies_PutPolicy_FullMethodName:          endpoint(rules.PutPolicy, nil),
		apiv1.Policies_ResetPolicy_FullMethodName:        endpoint(rules.ResetPolicy, nil),
		apiv1.Policies_ListPolicyVersions_FullMethodName: endpoint(rules.ListPolicyVersions, nil),
		apiv1.Policies_RollBackPolicy_FullMethodName:     endpoint(rules.RollBackPolicy, nil),
		apiv1.Policies_ExecuteSql_FullMethodName:         endpoint(rules.ExecuteSql, nil),
		apiv1.Policies_ListWorkloads_FullMethodName:      endpoint(rules.ListWorkloads, nil),
		apiv1.Policies_ListResources_FullMethodName:      endpoint(rules.ListResources, nil),
		apiv1.Policies_GetScheduler_FullMethodName:       endpoint(rules.GetScheduler, nil),
	} {
		method, path, _ := apijson.Route(call)
		if paths[path] == nil {
			paths[path] = methods{}
			mux.Handle(path, paths[path])
		}
		paths[path][method] = guard.Handler(call, func(w http.ResponseWriter, r *http.Request) { handler(call, w, r) })
	}
	console.Handle(mux)
	mux.HandleFunc("/", func(w http.ResponseWriter, r *http.Request) {
		apijson.WriteError(w, apierr.New(apiv1.CodeNotFound, "there is no route %q: see /console/, /v1/status, /v1/tickets, /v1/policy, /metrics, /healthz and /readyz",
			text.Clip(r.URL.Path)))
	})
	return mux
}

func created(header http.Header, t *apiv1.Ticket) int {
	header.Set("Location", "/v1/tickets/"+t.GetId())
	switch state := t.GetState(); {
	case state == apiv1.TicketState_TICKET_STATE_QUEUED:
		return http.StatusAccepted
	case state.Ended():
		return http.StatusOK // A repeated request, whose ticket has run already.
	default:
		return http.StatusCreated
	}
}

func tagged(header http.Header, doc *apiv1.PolicyDocument) int {
	header.Set("ETag", fmt.Sprintf(`"%d"`, doc.GetVersion()))
	return http.StatusOK
}

// route answers an HTTP request for a gRPC method.
type route func(method string, w http.ResponseWriter, r *http.Request)

// endpoint serves a gRPC method over HTTP. The request is read from the body,
// the URL's parameters and its path. statusOf is nil for 200.
func endpoint[T any, Req interface {
	*T
	proto.Message
}, Reply proto.Message](call func(context.Context, Req) (Reply, error), statusOf func(http.Header, Reply) int) route {
	return func(method string, w http.ResponseWriter, r *http.Request) {
		_ = http.NewResponseController(w).SetWriteDeadline(time.Time{}) // The call may wait long.
		req := Req(new(T))
		var reply Reply
		err := read(w, r, req)
		if err == nil {
			err = work(method, w, r, func(ctx context.Context) (err error) {
				reply, err = call(ctx, req)
				return err
			})
		}
		_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(intake.TransferWait))
		switch {
		case err != nil:
			apijson.WriteError(w, apierr.From(err))
		case statusOf != nil:
			apijson.Write(w, statusOf(w.Header(), reply), reply)
		default:
			apijson.Write(w, http.StatusOK, reply)
		}
	}
}

// work runs a call whose request has been read, and meanwhile shows the caller that
// this leader is alive.
func work(method string, w http.ResponseWriter, r *http.Request, call func(context.Context) error) error {
	defer silence.Beat(w, r)()
	done, refusal := intake.CallOf(r.Context()).Begin(r.Context(), method)
	if refusal != nil {
		return refusal
	}
	defer done()
	return call(tracing.FromHTTP(r.Context(), r.Header))
}

func read(w http.ResponseWriter, r *http.Request, req proto.Message) error {
	// A request that has a text takes the body for that.
	fields, limit := req.ProtoReflect().Descriptor().Fields(), int64(intake.MaxRequestBytes)
	textField := fields.ByName("text")
	if textField != nil {
		limit = policy.MaxTextBytes
	}
	control := http.NewResponseController(w)
	_ = control.SetReadDeadline(time.Now().Add(intake.TransferWait))
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, limit))
	if err != nil {
		w.Header().Set("Connection", "close") // Or the server would read the rest first.
		return bodyError(err)
	}
	_ = control.SetReadDeadline(time.Time{}) // It would end a long wait.

	if textField != nil {
		req.ProtoReflect().Set(textField, protoreflect.ValueOfBytes(body))
		body = nil
	}
	query, err := url.ParseQuery(r.URL.RawQuery)
	if version := r.Header.Get("If-Match"); version != "" && version != "*" && fields.ByName("if_version") != nil {
		query.Add("if_version", strings.Trim(version, `W/"`))
	}
	if err == nil {
		err = errors.Join(apijson.Unmarshal(body, req), apijson.UnmarshalQuery(query, req))
	}
	if err != nil {
		return apierr.Invalid("%v", err)
	}
	for _, name := range []protoreflect.Name{"id", "node"} {
		if value := r.PathValue(string(name)); value != "" {
			req.ProtoReflect().Set(fields.ByName(name), protoreflect.ValueOfString(strings.ToValidUTF8(value, "\ufffd")))
		}
	}
	return nil
}

func bodyError(err error) *apiv1.Error {
	if tooLarge, ok := errors.AsType[*http.MaxBytesError](err); ok {
		return apierr.New(apiv1.CodeTooLarge, "the body is over %d bytes: send less", tooLarge.Limit)
	}
	return cmp.Or(apiv1.AsError(err), apierr.Invalid("cannot read the body: %v", err))
}
