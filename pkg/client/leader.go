package client

import (
	"context"
	"errors"
	"fmt"
	"net/url"
	"strings"

	"google.golang.org/protobuf/proto"

	"github.com/slotd/slotd/internal/apierr"
	"github.com/slotd/slotd/internal/silence"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
	"github.com/slotd/slotd/pkg/security"
)

// notSentError is the failure of a call that cannot have reached a leader.
type notSentError struct{ error }

func (e notSentError) Unwrap() error { return e.error }

func wasSent(err error) bool {
	_, unsent := errors.AsType[notSentError](err)
	return !unsent
}

// conn carries calls to one address.
type conn interface {
	invoke(ctx context.Context, call *silence.Call, method string, req, reply proto.Message) error
	// probe returns nil if anything answers there.
	probe(ctx context.Context) error
	// drop makes later calls connect anew, which a load balancer may send elsewhere.
	drop()
	close()
}

// leader is one address, which may be that of a load balancer.
type leader struct {
	url   *url.URL
	conn  conn
	watch *silence.Watch
}

func (ls *leaders) newLeader(server string) (*leader, error) {
	target, err := parseServer(server, ls.credentials.files != security.TLS{})
	if err != nil {
		return nil, err
	}
	l := &leader{url: target}
	if strings.HasPrefix(target.Scheme, "http") {
		l.conn = newHTTPConn(target, ls.credentials)
	} else {
		l.conn, err = newGRPCConn(target, ls.credentials)
	}
	if err != nil {
		return nil, err
	}
	l.watch = silence.NewWatch(l.conn.probe, func() {
		l.conn.drop()
		ls.passOver(l)
	})
	return l, nil
}

func parseServer(server string, hasTLSFiles bool) (*url.URL, error) {
	if !strings.Contains(server, "://") {
		server = map[bool]string{false: "http://", true: "https://"}[hasTLSFiles] + server
	}
	target, err := url.Parse(server)
	switch {
	case err != nil || target.Host == "":
	case target.User != nil:
		return nil, errors.New("a server's address must not have a password in it: use a token")
	case hasTLSFiles && (target.Scheme == "http" || target.Scheme == "grpc"):
		return nil, fmt.Errorf("TLS files are given, but the server %s is without TLS: write %ss://", server, target.Scheme)
	case target.Scheme == "http", target.Scheme == "https", target.Scheme == "grpc", target.Scheme == "grpcs":
		return target, nil
	}
	return nil, errors.New("a server's address is not allowed: use http://HOST:PORT, or https, grpc or grpcs")
}

func (l *leader) invoke(ctx context.Context, method string, req, reply proto.Message) error {
	if changesPolicy(req) {
		// It cannot be sent to another once it has been sent here.
		if err := l.probe(ctx); err != nil {
			return notSentError{err}
		}
	}
	sent := true
	err := l.watch.Do(ctx, func(ctx context.Context, call *silence.Call) error {
		err := l.conn.invoke(ctx, call, method, req, reply)
		sent = wasSent(err)
		return err
	})
	if !sent {
		return notSentError{err}
	}
	return err
}

// probe returns nil if the leader answers now.
func (l *leader) probe(ctx context.Context) error {
	asking, cancel := context.WithTimeout(ctx, silence.Limit)
	defer cancel()
	err := l.conn.probe(asking)
	if err != nil && asking.Err() != nil && ctx.Err() == nil {
		l.conn.drop()
		return silence.ErrSilent
	}
	return err
}

func (l *leader) failure(err error) *apiv1.Error {
	return apierr.FromCall("the leader at "+l.url.String(), err)
}

func (l *leader) close() {
	l.watch.Close()
	l.conn.close()
}
