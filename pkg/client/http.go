package client

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/slotd/slotd/internal/apijson"
	"github.com/slotd/slotd/internal/tracing"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

// httpConn carries the generated gRPC client's calls over the HTTP API.
type httpConn struct {
	base   *url.URL
	token  string
	client *http.Client
}

func newHTTPConn(base *url.URL, creds *credentials) *httpConn {
	dialer := &net.Dialer{Timeout: connectWait, KeepAliveConfig: net.KeepAliveConfig{Enable: true, Idle: 5 * time.Second, Interval: time.Second, Count: 5}}
	notSent := func(conn net.Conn, err error) (net.Conn, error) {
		if err != nil {
			return nil, notSentError{err}
		}
		return conn, nil
	}
	return &httpConn{base, creds.token, &http.Client{
		// A redirect would take the token elsewhere.
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
		Transport: &http.Transport{
			DialContext: func(ctx context.Context, network, address string) (net.Conn, error) {
				return notSent(dialer.DialContext(ctx, network, address))
			},
			DialTLSContext: func(ctx context.Context, network, address string) (net.Conn, error) {
				return notSent((&tls.Dialer{NetDialer: dialer, Config: creds.tls.Client(address)}).DialContext(ctx, network, address))
			},
			// Each waiting call has a connection of its own.
			MaxIdleConnsPerHost: 256,
			IdleConnTimeout:     time.Minute,
		},
	}}
}

func (c *httpConn) close() { c.client.CloseIdleConnections() }

func segment(s string) string { return strings.ReplaceAll(url.PathEscape(s), ".", "%2E") }

func (c *httpConn) invoke(ctx context.Context, name string, req, into proto.Message) error {
	method, path, known := apijson.Route(name)
	if !known {
		return fmt.Errorf("%s has no HTTP route", name)
	}
	if ticket, ok := req.(interface{ GetId() string }); ok {
		path = strings.Replace(path, "{id}", segment(ticket.GetId()), 1)
	} else if drain, ok := req.(*apiv1.DrainNodeRequest); ok {
		path = strings.Replace(path, "{node}", segment(drain.GetNode()), 1)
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
	return c.do(ctx, method, target, body, into)
}

func (c *httpConn) do(ctx context.Context, method, target string, body []byte, into proto.Message) error {
	req, err := http.NewRequestWithContext(ctx, method, target, bytes.NewReader(body))
	if err != nil {
		return err
	}
	if req.Header.Set("Content-Type", "application/json"); c.token != "" {
		req.Header.Set("Authorization", "Bearer "+c.token)
	}
	tracing.ToHTTP(ctx, req.Header)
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
	if bytes.Contains(body, []byte("HTTPS server")) {
		return errors.New("it uses TLS: write https://")
	}
	return fmt.Errorf("it answered %q, but not as a slotd leader's HTTP address does", reply.Status)
}
