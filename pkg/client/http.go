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
	"strconv"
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

func (c *httpConn) Invoke(ctx context.Context, name string, args, reply any, _ ...grpc.CallOption) error {
	req, isMessage := args.(proto.Message)
	into, isReply := reply.(proto.Message)
	method, path, query := route(req)
	if !isMessage || !isReply || method == "" {
		return fmt.Errorf("%s has no HTTP route", name)
	}
	var body []byte
	if method != http.MethodGet {
		body = apijson.Marshal(req)
	}
	target := strings.TrimSuffix(c.base.String(), "/") + path
	if len(query) > 0 {
		target += "?" + query.Encode()
	}
	return callError(ctx, c.base.Redacted(), c.do(ctx, method, target, body, into))
}

func route(req proto.Message) (method, path string, query url.Values) {
	query = url.Values{}
	set := func(name, value string) {
		if value != "" {
			query.Set(name, value)
		}
	}
	ticket := func(id string) string { return "/v1/tickets/" + strings.ReplaceAll(url.PathEscape(id), ".", "%2E") }
	switch req := req.(type) {
	case *apiv1.AdmitRequest:
		return http.MethodPost, "/v1/tickets", nil
	case *apiv1.GetTicketRequest:
		set("wait", req.GetWait().AsDuration().String())
		set("etag", req.GetEtag())
		return http.MethodGet, ticket(req.GetId()), query
	case *apiv1.RenewTicketRequest:
		return http.MethodPost, ticket(req.GetId()) + "/renew", nil
	case *apiv1.ReleaseTicketRequest:
		return http.MethodDelete, ticket(req.GetId()), nil
	case *apiv1.ListTicketsRequest:
		for _, state := range req.GetState() {
			query.Add("state", apijson.Word(state))
		}
		set("workload", req.GetWorkload())
		set("org", req.GetOrg())
		set("user", req.GetUser())
		set("page_size", strconv.Itoa(int(req.GetPageSize())))
		set("page_token", req.GetPageToken())
		return http.MethodGet, "/v1/tickets", query
	case *apiv1.GetStatusRequest:
		return http.MethodGet, "/v1/status", nil
	}
	return "", "", nil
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
