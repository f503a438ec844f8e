package client

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"

	"github.com/slotd/slotd/internal/apijson"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

const connectWait = 5 * time.Second

// httpConn carries the generated gRPC client's calls over the HTTP API.
type httpConn struct {
	base   *url.URL
	client *http.Client
}

func newHTTPConn(base *url.URL) *httpConn {
	return &httpConn{base, &http.Client{Transport: &http.Transport{
		Proxy:               http.ProxyFromEnvironment,
		DialContext:         (&net.Dialer{Timeout: connectWait}).DialContext,
		TLSHandshakeTimeout: connectWait,
		// Each waiting call has a connection of its own.
		MaxIdleConnsPerHost: 256,
		IdleConnTimeout:     time.Minute,
	}}}
}

func (c *httpConn) NewStream(context.Context, *grpc.StreamDesc, string, ...grpc.CallOption) (grpc.ClientStream, error) {
	return nil, errors.New("the HTTP API has no streams")
}

// routes has the HTTP method and path of each call.
var routes = map[string]string{
	apiv1.Leader_Admit_FullMethodName:         "POST /v1/tickets",
	apiv1.Leader_GetTicket_FullMethodName:     "GET /v1/tickets/{id}",
	apiv1.Leader_RenewTicket_FullMethodName:   "POST /v1/tickets/{id}/renew",
	apiv1.Leader_ReleaseTicket_FullMethodName: "DELETE /v1/tickets/{id}",
	apiv1.Leader_ListTickets_FullMethodName:   "GET /v1/tickets",
	apiv1.Leader_GetStatus_FullMethodName:     "GET /v1/status",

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

func (c *httpConn) Invoke(ctx context.Context, name string, args, reply any, _ ...grpc.CallOption) error {
	req, isMessage := args.(proto.Message)
	into, isReply := reply.(proto.Message)
	method, path, known := strings.Cut(routes[name], " ")
	if !isMessage || !isReply || !known {
		return fmt.Errorf("%s has no HTTP route", name)
	}
	if ticket, ok := req.(interface{ GetId() string }); ok {
		path = strings.Replace(path, "{id}", strings.ReplaceAll(url.PathEscape(ticket.GetId()), ".", "%2E"), 1)
	}
	target := strings.TrimSuffix(c.base.String(), "/") + path
	var body []byte
	if file, hasText := req.(interface{ GetText() []byte }); hasText {
		target, body = target+"?"+apijson.MarshalQuery(req).Encode(), file.GetText()
	} else if method == http.MethodGet {
		target += "?" + apijson.MarshalQuery(req).Encode()
	} else {
		body = apijson.Marshal(req)
	}
	return callError(ctx, c.base.Redacted(), c.do(ctx, method, target, body, into))
}

func (c *httpConn) do(ctx context.Context, method, target string, body []byte, into proto.Message) error {
	req, err := http.NewRequestWithContext(ctx, method, target, bytes.NewReader(body))
	if err != nil {
		return err
	}
	req.Header.Set("Content-Type", "application/json")
	reply, err := c.client.Do(req)
	if err != nil {
		return errors.Unwrap(err) // Its url.Error repeats the address.
	}
	defer reply.Body.Close()
	if body, err = io.ReadAll(io.LimitReader(reply.Body, maxReplyBytes)); err != nil {
		return err
	}
	failure := &apiv1.ErrorResponse{}
	if reply.StatusCode < http.StatusMultipleChoices {
		if apijson.UnmarshalReply(body, into) == nil {
			return nil
		}
	} else if apijson.UnmarshalReply(body, failure) == nil && failure.GetError().GetCode() != "" {
		return failure.GetError()
	}
	return fmt.Errorf("it answered %q, but not as a slotd leader's HTTP address does", reply.Status)
}
