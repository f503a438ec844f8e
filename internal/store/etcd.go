package store

import (
	"context"
	"fmt"
	"net"
	"strings"
	"time"

	"go.etcd.io/etcd/api/v3/mvccpb"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"
	"google.golang.org/grpc"

	"github.com/slotd/slotd/internal/transport"
	"github.com/slotd/slotd/internal/wake"
)

const (
	// callTimeout bounds every call: without a deadline etcd's client waits for ever.
	callTimeout = 5 * time.Second
	// revokeTimeout is short because shutdown waits for it, and leases expire anyway.
	revokeTimeout = time.Second
	retryPause    = 200 * time.Millisecond
	listPageKeys  = 5000
)

type etcdKV struct{ client *clientv3.Client }

// CheckEndpoint refuses what is neither HOST:PORT nor http://HOST:PORT.
func CheckEndpoint(endpoint string) error {
	if transport.CheckAddress(hostPort(endpoint)) != nil || strings.Contains(hostPort(endpoint), "/") {
		return fmt.Errorf("the etcd endpoint %q is not HOST:PORT, such as 127.0.0.1:2379", endpoint)
	}
	return nil
}

func hostPort(endpoint string) string {
	return strings.TrimSuffix(strings.TrimPrefix(endpoint, "http://"), "/")
}

// dialEtcd returns once etcd has answered a read, which takes a quorum.
func dialEtcd(ctx context.Context, endpoints []string, probe span) (*etcdKV, error) {
	addresses := make([]string, len(endpoints))
	for i, endpoint := range endpoints {
		if err := CheckEndpoint(endpoint); err != nil {
			return nil, err
		}
		addresses[i] = hostPort(endpoint)
	}
	client, err := clientv3.New(clientv3.Config{
		Endpoints: addresses, Logger: zap.NewNop(),
		DialKeepAliveTime: 10 * time.Second, DialKeepAliveTimeout: 3 * time.Second,
		DialOptions: []grpc.DialOption{transport.Reconnect, grpc.WithNoProxy()},
	})
	if err != nil {
		return nil, fmt.Errorf("etcd client: %w", err)
	}
	e := &etcdKV{client}
	if _, err := e.list(ctx, probe); err != nil {
		e.close()
		if ctx.Err() != nil {
			return nil, fmt.Errorf("stopped waiting for etcd at %s: %w", strings.Join(addresses, ","), context.Cause(ctx))
		}
		return nil, fmt.Errorf("cannot reach etcd at %s within %v (%s): check that it runs and has a quorum, "+
			"correct the endpoints, or start one with `slotd etcd`", strings.Join(addresses, ","), callTimeout, diagnose(ctx, addresses[0], err))
	}
	return e, nil
}

// diagnose finds the cause that etcd's client hides behind a deadline.
func diagnose(ctx context.Context, address string, callErr error) string {
	conn, err := (&net.Dialer{Timeout: time.Second}).DialContext(ctx, "tcp", address)
	if err != nil {
		return err.Error()
	}
	_ = conn.Close()
	return "it takes connections but does not answer: " + callErr.Error()
}

func (s span) options() []clientv3.OpOption {
	if strings.HasSuffix(string(s), "/") {
		return []clientv3.OpOption{clientv3.WithRange(clientv3.GetPrefixRangeEnd(string(s)))}
	}
	return nil
}

func pairOf(kv *mvccpb.KeyValue) pair {
	return pair{string(kv.Key), kv.Value, kv.CreateRevision, kv.ModRevision}
}

func (e *etcdKV) list(ctx context.Context, s span) ([]pair, error) {
	pairs, _, err := e.snapshot(ctx, s)
	return pairs, err
}

// snapshot reads in pages, all at one revision.
func (e *etcdKV) snapshot(ctx context.Context, s span) (pairs []pair, revision int64, err error) {
	for from := string(s); ; from = pairs[len(pairs)-1].key + "\x00" {
		call, cancel := context.WithTimeout(ctx, callTimeout)
		page, err := e.client.Get(call, from, append(s.options(), clientv3.WithLimit(listPageKeys), clientv3.WithRev(revision))...)
		cancel()
		if err != nil {
			return nil, 0, err
		}
		if revision == 0 {
			revision = page.Header.Revision
		}
		for _, kv := range page.Kvs {
			pairs = append(pairs, pairOf(kv))
		}
		if !page.More {
			return pairs, revision, nil
		}
	}
}

func (e *etcdKV) follow(ctx context.Context, s span, apply func([]pair, bool)) {
	for {
		if pairs, revision, err := e.snapshot(ctx, s); err == nil {
			apply(pairs, true)
			e.watch(ctx, s, revision+1, apply)
		}
		if !wake.Sleep(ctx, retryPause) {
			return
		}
	}
}

// watch returns when the revision is compacted or the member loses its leader.
func (e *etcdKV) watch(ctx context.Context, s span, from int64, apply func([]pair, bool)) {
	ctx, cancel := context.WithCancel(clientv3.WithRequireLeader(ctx))
	defer cancel()
	for batch := range e.client.Watch(ctx, string(s), append(s.options(), clientv3.WithRev(from))...) {
		if batch.Err() != nil {
			return
		}
		changes := make([]pair, len(batch.Events))
		for i, event := range batch.Events {
			changes[i] = pairOf(event.Kv)
		}
		apply(changes, false)
	}
}

func (e *etcdKV) txn(ctx context.Context, g guard, writes ...write) (outcome, error) {
	ops := make([]clientv3.Op, len(writes))
	for i, w := range writes {
		if w.value == nil {
			ops[i] = clientv3.OpDelete(w.key)
		} else {
			ops[i] = clientv3.OpPut(w.key, string(w.value), clientv3.WithLease(clientv3.LeaseID(w.lease)))
		}
	}
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	compared := clientv3.CreateRevision(g.key)
	if g.modified {
		compared = clientv3.ModRevision(g.key)
	}
	reply, err := e.client.Txn(ctx).If(clientv3.Compare(compared, "=", g.revision)).Then(ops...).Else(clientv3.OpGet(g.key)).Commit()
	if err != nil {
		return outcome{}, err
	}
	result := outcome{applied: reply.Succeeded, revision: reply.Header.Revision}
	if !reply.Succeeded {
		for _, kv := range reply.Responses[0].GetResponseRange().Kvs {
			result.found = pairOf(kv)
		}
	}
	return result, nil
}

func (e *etcdKV) put(ctx context.Context, key string, value []byte) error {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	_, err := e.client.Put(ctx, key, string(value))
	return err
}

func (e *etcdKV) lease(ctx context.Context, ttl time.Duration) (lease, error) {
	call, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	granted, err := e.client.Grant(call, int64(ttl/time.Second))
	if err != nil {
		return lease{}, err
	}
	alive, stop := context.WithCancel(e.client.Ctx())
	beats, err := e.client.KeepAlive(alive, granted.ID)
	if err != nil {
		stop()
		return lease{}, err
	}
	lost := make(chan struct{})
	go func() {
		defer close(lost)
		for range beats { // Only their end matters.
		}
	}()
	return lease{id: int64(granted.ID), lost: lost, revoke: func() {
		stop()
		call, cancel := context.WithTimeout(e.client.Ctx(), revokeTimeout)
		defer cancel()
		_, _ = e.client.Revoke(call, granted.ID)
	}}, nil
}

func (e *etcdKV) close() { _ = e.client.Close() }
