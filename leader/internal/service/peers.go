package service

import (
	"context"
	"errors"
	"sync"
	"time"

	"google.golang.org/grpc"

	"github.com/slotd/slotd/internal/apierr"
	"github.com/slotd/slotd/internal/silence"
	"github.com/slotd/slotd/internal/store"
	"github.com/slotd/slotd/leader/internal/view"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

// peers has a connection to each leader that calls have been forwarded to.
type peers struct {
	dial func(store.Process) (*grpc.ClientConn, error)
	view *view.View

	mu    sync.Mutex
	conns map[string]*peer // by instance; nil once closed
}

type peer struct {
	conn  *grpc.ClientConn
	watch *silence.Watch
}

func (p *peer) close() {
	p.watch.Close()
	_ = p.conn.Close()
}

func newPeers(dial func(store.Process) (*grpc.ClientConn, error), v *view.View) *peers {
	return &peers{dial: dial, view: v, conns: map[string]*peer{}}
}

func (p *peers) conn(leader store.Process) (*peer, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.conns == nil {
		return nil, errors.New("this leader is stopping")
	}
	if conn := p.conns[leader.Instance]; conn != nil {
		return conn, nil
	}
	for instance, conn := range p.conns {
		if _, listed := leaderWith(p.view.Now().Leaders, instance); !listed {
			conn.close()
			delete(p.conns, instance)
		}
	}
	conn, err := p.dial(leader)
	if err != nil {
		return nil, err
	}
	probe := func(ctx context.Context) error { return silence.Probe(ctx, conn) }
	p.conns[leader.Instance] = &peer{conn: conn, watch: silence.NewWatch(probe, func() {})}
	return p.conns[leader.Instance], nil
}

func (p *peers) close() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, conn := range p.conns {
		conn.close()
	}
	p.conns = nil
}

// callPeer makes a call to another leader within wait, or without a limit if that is
// 0. Either way it gives up on a leader that has gone silent.
func callPeer[Reply any](ctx context.Context, p *peers, leader store.Process, wait time.Duration,
	call func(context.Context, *grpc.ClientConn) (Reply, error),
) (reply Reply, _ error) {
	if wait > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, wait)
		defer cancel()
	}
	to, err := p.conn(leader)
	if err == nil {
		err = to.watch.Do(ctx, func(ctx context.Context, _ *silence.Call) (err error) {
			reply, err = call(ctx, to.conn)
			return err
		})
	}
	if err == nil {
		return reply, nil
	}
	failure := apierr.FromCall("leader "+leader.Name, err)
	if apiv1.AsError(err) == nil && failure.GetCode() == apiv1.CodeUnavailable {
		return reply, unreachedError{failure}
	}
	return reply, failure
}

// unreachedError is the failure of a call that the other leader has not answered.
type unreachedError struct{ cause *apiv1.Error }

func (e unreachedError) Error() string { return e.cause.Error() }
func (e unreachedError) Unwrap() error { return e.cause }
