package service

import (
	"context"
	"errors"
	"sync"
	"time"

	"google.golang.org/grpc"

	"github.com/slotd/slotd/internal/apierr"
	"github.com/slotd/slotd/internal/store"
	"github.com/slotd/slotd/leader/internal/view"
)

// peers has a connection to each leader that calls have been forwarded to.
type peers struct {
	dial func(address string) (*grpc.ClientConn, error)
	view *view.View

	mu    sync.Mutex
	conns map[string]*grpc.ClientConn // by instance; nil once closed
}

func newPeers(dial func(string) (*grpc.ClientConn, error), v *view.View) *peers {
	return &peers{dial: dial, view: v, conns: map[string]*grpc.ClientConn{}}
}

func (p *peers) conn(leader store.Process) (*grpc.ClientConn, error) {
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
			_ = conn.Close()
			delete(p.conns, instance)
		}
	}
	conn, err := p.dial(leader.Address)
	if err == nil {
		p.conns[leader.Instance] = conn
	}
	return conn, err
}

func (p *peers) close() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, conn := range p.conns {
		_ = conn.Close()
	}
	p.conns = nil
}

// callPeer makes a call to another leader within wait, or without a limit if
// that is 0.
func callPeer[Reply any](ctx context.Context, p *peers, leader store.Process, wait time.Duration,
	call func(context.Context, *grpc.ClientConn) (Reply, error),
) (reply Reply, _ error) {
	if wait > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, wait)
		defer cancel()
	}
	conn, err := p.conn(leader)
	if err == nil {
		reply, err = call(ctx, conn)
	}
	if err != nil {
		return reply, apierr.FromCall("leader "+leader.Name, err)
	}
	return reply, nil
}
