package store

import (
	"context"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"

	"github.com/slotd/slotd/internal/wake"
)

// revokeWait is short because shutdown waits for it, and leases expire anyway.
const revokeWait = time.Second

// lease may repeat its calls: a lease that is granted twice has no keys, and expires.
func (e *etcdKV) lease(ctx context.Context, ttl time.Duration) (lease, error) {
	var id int64
	err := e.call(ctx, granting, func(ctx context.Context, at position) error {
		granted, err := at.route.leases.LeaseGrant(ctx, &pb.LeaseGrantRequest{TTL: int64(ttl / time.Second)})
		id = granted.GetID()
		return err
	})
	if err != nil {
		return lease{}, err
	}
	alive, stop := context.WithCancel(e.life)
	lost := make(chan struct{})
	go func() {
		defer close(lost)
		e.keepAlive(alive, id, ttl)
	}()
	revoke := func() {
		stop()
		<-lost
		e.revoke(id)
	}
	return lease{id: id, lost: lost, revoke: revoke}, nil
}

// revoke goes on trying after it has returned. So an arbiter that resigns during an
// election in etcd frees the seat as soon as that is over.
func (e *etcdKV) revoke(id int64) {
	done := make(chan struct{})
	go func() {
		defer close(done)
		_ = e.call(e.life, other, func(ctx context.Context, at position) error {
			_, err := at.route.leases.LeaseRevoke(ctx, &pb.LeaseRevokeRequest{ID: id})
			return err
		})
	}()
	select {
	case <-done:
	case <-time.After(revokeWait):
	}
}

// keepAlive returns when etcd says that the lease is gone, or has not renewed it for
// its whole length, or ctx ends.
func (e *etcdKV) keepAlive(ctx context.Context, id int64, ttl time.Duration) {
	r := &renewer{id: id}
	defer r.closeStream()
	expiry := time.Now().Add(ttl)
	for pause := ttl / 3; wake.Sleep(ctx, pause) && time.Now().Before(expiry); {
		renewing, cancel := context.WithDeadline(ctx, expiry)
		err := e.call(renewing, other, func(ctx context.Context, at position) error { return r.renew(ctx, at.route, e.login.token.Load()) })
		cancel()
		switch {
		case err != nil:
			pause = retryPause
		case r.left <= 0:
			return
		default:
			expiry = time.Now().Add(r.left)
			pause = ttl / 3
		}
	}
}

// renewer renews one lease. It keeps its stream for as long as the route and the
// token last, which spares etcd a new one for every renewal of every agent.
type renewer struct {
	id int64
	// left is what etcd last said is left of the lease.
	left time.Duration

	// stream is nil while there is none.
	stream pb.Lease_LeaseKeepAliveClient
	route  *route
	token  *string
	end    context.CancelFunc
}

func (r *renewer) renew(ctx context.Context, on *route, token *string) error {
	if on != r.route || token != r.token {
		r.closeStream()
	}
	reply, err := r.exchange(ctx, on, token)
	if err != nil {
		r.closeStream()
		return err
	}
	r.left = time.Duration(reply.GetTTL()) * time.Second
	return nil
}

func (r *renewer) exchange(ctx context.Context, on *route, token *string) (_ *pb.LeaseKeepAliveResponse, err error) {
	var life context.Context
	if r.stream == nil {
		life, r.end = on.streamContext(ctx)
		r.route = on
		r.token = token
	}
	defer context.AfterFunc(ctx, r.end)()
	if r.stream == nil {
		r.stream, err = on.leases.LeaseKeepAlive(life)
		if err != nil {
			return nil, err
		}
	}
	_ = r.stream.Send(&pb.LeaseKeepAliveRequest{ID: r.id}) // Recv has the error.
	return r.stream.Recv()
}

func (r *renewer) closeStream() {
	if r.end != nil {
		r.end()
	}
	r.stream = nil
}
