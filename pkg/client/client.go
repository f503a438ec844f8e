// Package client is a small Go client of slotd's leaders, over HTTP or gRPC.
//
// [Client.Admit] returns a ticket that is renewed in the background, through
// another leader if its own fails, and whose context ends if its slots are lost.
// [Client.API] and [Client.Policies] give the plain calls.
//
// The package imports neither etcd nor memberlist.
package client

import (
	"errors"
	"strings"

	"github.com/slotd/slotd/internal/certs"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
	"github.com/slotd/slotd/pkg/security"
)

// DefaultServer is where `slotd dev` and `slotd leader` listen unless told otherwise.
const DefaultServer = "http://127.0.0.1:7070"

// Query describes a query to Admit.
type Query = apiv1.Query

// Client talks to a cluster's leaders. It is safe for concurrent use.
type Client struct{ leaders *leaders }

// Option gives a client credentials.
type Option func(*credentials)

type credentials struct {
	token string
	files security.TLS
	tls   *certs.Source
}

// WithToken sends a token with every call.
func WithToken(token string) Option { return func(c *credentials) { c.token = token } }

// WithTLS names the authorities to trust, and a client certificate if one is
// needed. Without it, the system's authorities are trusted.
func WithTLS(files security.TLS) Option { return func(c *credentials) { c.files = files } }

// New returns a client of one or more leaders, separated by commas. Each is
// http://HOST:PORT or https://…, or grpc://HOST:PORT or grpcs://… for its gRPC
// address. A bare HOST:PORT is HTTP, under TLS if WithTLS is given.
//
// It connects on first use, stays with a leader until that fails or has been silent
// for 3 s, and learns of further leaders from those that admit its queries.
func New(servers string, options ...Option) (_ *Client, err error) {
	creds := &credentials{}
	for _, option := range options {
		option(creds)
	}
	if strings.ContainsFunc(creds.token, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return nil, errors.New("the token has a space or a character that is not ASCII: check that it was copied whole")
	}
	if creds.tls, err = certs.Open(creds.files); err != nil {
		return nil, err
	}
	c := &Client{&leaders{credentials: creds}}
	for server := range strings.SplitSeq(servers, ",") {
		l, err := c.leaders.newLeader(strings.TrimSpace(server))
		if err != nil {
			c.Close()
			return nil, err
		}
		c.leaders.all, c.leaders.given = append(c.leaders.all, l), c.leaders.given+1
	}
	return c, nil
}

// API returns the calls of the Leader service. An error is an *apiv1.Error, or
// the cause of the call's context if that ended first.
func (c *Client) API() apiv1.LeaderClient { return apiv1.NewLeaderClient(c.leaders) }

// Policies returns the calls that read and change the policy. Errors are as for API.
func (c *Client) Policies() apiv1.PoliciesClient { return apiv1.NewPoliciesClient(c.leaders) }

// Close drops the connections. Release all tickets first.
func (c *Client) Close() { c.leaders.close() }
