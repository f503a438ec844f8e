package client

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptrace"
	"net/textproto"
	"net/url"
	"strings"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/slotd/slotd/internal/apijson"
	"github.com/slotd/slotd/internal/silence"
	"github.com/slotd/slotd/internal/tracing"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

// maxQuickBodyBytes is a body that any network carries well within the limit on silence.
const maxQuickBodyBytes = 16 << 10

// httpConn carries the generated gRPC client's calls over the HTTP API.
type httpConn struct {
	base     *url.URL
	greeting string
	token    string
	client   *http.Client
}

func newHTTPConn(base *url.URL, creds *credentials) *httpConn {
	greeting := *base
	greeting.Path = strings.TrimSuffix(base.Path, "/") + silence.GreetingPath
	return &httpConn{base: base, greeting: greeting.String(), token: creds.token, client: &http.Client{
		// A redirect would take the token elsewhere.
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
		Transport: &http.Transport{
			DialContext:    httpDialer{greeting: &greeting}.dial,
			DialTLSContext: httpDialer{greeting: &greeting, tls: creds.tls}.dial,
			// Each waiting call has a connection of its own.
			MaxIdleConnsPerHost: 256,
			IdleConnTimeout:     time.Minute,
		},
	}}
}

// drop can leave the connections in use alone, since each call closes its own when it gives up.
func (c *httpConn) drop() { c.client.CloseIdleConnections() }

func (c *httpConn) close() { c.client.CloseIdleConnections() }

func (c *httpConn) probe(ctx context.Context) error {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, c.greeting, nil)
	if err != nil {
		return err
	}
	reply, err := c.client.Do(req)
	if err != nil {
		return errors.Unwrap(err) // Its url.Error repeats the address.
	}
	defer reply.Body.Close()
	_, err = io.Copy(io.Discard, io.LimitReader(reply.Body, maxGreetingBytes))
	return err
}

func segment(s string) string { return strings.ReplaceAll(url.PathEscape(s), ".", "%2E") }

func (c *httpConn) invoke(ctx context.Context, call *silence.Call, name string, req, into proto.Message) error {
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
	return c.do(ctx, call, method, target, body, into)
}

// send returns once the reply has begun.
func (c *httpConn) send(ctx context.Context, call *silence.Call, method, target string, body []byte) (*http.Response, error) {
	sent := false
	req, err := http.NewRequestWithContext(httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{
		GetConn: func(string) { sent = false }, // The transport starts again only if that is safe.
		GotConn: func(got httptrace.GotConnInfo) {
			sent = true
			// Heartbeats begin when the body has arrived, which for a large one may take long.
			if _, beats := got.Conn.(beatingConn); beats && len(body) <= maxQuickBodyBytes {
				call.Expect()
			}
		},
		Got1xxResponse: func(int, textproto.MIMEHeader) error {
			call.Heard()
			return nil
		},
	}), method, target, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	req.Header.Set("Content-Type", "application/json")
	req.Header.Set(silence.Header, "1")
	if c.token != "" {
		req.Header.Set("Authorization", "Bearer "+c.token)
	}
	tracing.ToHTTP(ctx, req.Header)
	reply, err := c.client.Do(req)
	if err == nil {
		return reply, nil
	}
	if errors.Is(ctx.Err(), context.DeadlineExceeded) {
		c.drop() // The idle connections may lead to the same process.
	}
	if !sent {
		return nil, notSentError{errors.Unwrap(err)}
	}
	return nil, errors.Unwrap(err) // Its url.Error repeats the address.
}

// heardReader counts each part of a reply as a sign of life.
type heardReader struct {
	io.Reader
	call *silence.Call
}

func (r heardReader) Read(p []byte) (int, error) {
	r.call.Heard()
	return r.Reader.Read(p)
}

func (c *httpConn) do(ctx context.Context, call *silence.Call, method, target string, body []byte, into proto.Message) error {
	reply, err := c.send(ctx, call, method, target, body)
	if err != nil {
		return err
	}
	defer reply.Body.Close()
	body, err = io.ReadAll(heardReader{io.LimitReader(reply.Body, maxReplyBytes), call})
	if err != nil {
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
