package store

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"strings"
	"time"

	"go.etcd.io/etcd/api/v3/mvccpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"
	"google.golang.org/grpc"

	"github.com/slotd/slotd/internal/certs"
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

// Access is how to reach etcd.
type Access struct {
	Endpoints []string
	// TLS is nil without it.
	TLS            *certs.Source
	User, Password string
}

// CheckEndpoint refuses what is not HOST:PORT, with or without http:// or https://.
func CheckEndpoint(endpoint string) error {
	if strings.Contains(endpoint, "@") {
		return errors.New("an etcd endpoint must not have a password in it: use --etcd-user and --etcd-password-file")
	}
	if transport.CheckAddress(hostPort(endpoint)) != nil || strings.Contains(hostPort(endpoint), "/") {
		return fmt.Errorf("the etcd endpoint %q is not HOST:PORT, such as 127.0.0.1:2379", endpoint)
	}
	return nil
}

func hostPort(endpoint string) string {
	return strings.TrimSuffix(strings.TrimPrefix(strings.TrimPrefix(endpoint, "http://"), "https://"), "/")
}

// dialEtcd returns once etcd has answered a read, which takes a quorum.
func dialEtcd(ctx context.Context, access Access, probe span) (*etcdKV, error) {
	endpoints := access.Endpoints
	addresses := make([]string, len(endpoints))
	for i, endpoint := range endpoints {
		if err := CheckEndpoint(endpoint); err != nil {
			return nil, err
		}
		addresses[i] = hostPort(endpoint)
	}
	config := clientv3.Config{
		Endpoints: addresses, Logger: zap.NewNop(), Username: access.User, Password: access.Password,
		DialKeepAliveTime: 10 * time.Second, DialKeepAliveTimeout: 3 * time.Second,
		DialOptions: []grpc.DialOption{transport.Reconnect, grpc.WithNoProxy()},
	}
	if access.User != "" {
		config.DialTimeout = callTimeout // It bounds the login, which New waits for.
	}
	if access.TLS != nil {
		config.DialOptions = append(config.DialOptions, grpc.WithTransportCredentials(access.TLS.Dialing()))
	}
	client, err := clientv3.New(config)
	e := &etcdKV{client}
	if err == nil {
		if _, err = e.list(ctx, probe); err != nil {
			e.close()
		}
	}
	switch where := strings.Join(addresses, ","); {
	case err == nil:
		return e, nil
	case ctx.Err() != nil:
		return nil, fmt.Errorf("stopped waiting for etcd at %s: %w", where, context.Cause(ctx))
	case errors.Is(err, rpctypes.ErrAuthFailed), errors.Is(err, rpctypes.ErrUserEmpty), errors.Is(err, rpctypes.ErrPermissionDenied):
		return nil, fmt.Errorf("etcd at %s refuses this user (%w): give --etcd-user and its password, for a user who may read and write /slotd/", where, err)
	default:
		return nil, fmt.Errorf("cannot reach etcd at %s within %v (%s): check that it runs and has a quorum, "+
			"correct the endpoints and TLS files, or start one with `slotd etcd`", where, callTimeout, diagnose(ctx, access.TLS, addresses[0], err))
	}
}

// diagnose finds the cause that etcd's client hides behind a deadline.
func diagnose(ctx context.Context, secure *certs.Source, address string, callErr error) string {
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", address)
	if err != nil {
		return err.Error()
	}
	defer conn.Close()
	if secure != nil {
		if err := tls.Client(conn, secure.Client(address)).HandshakeContext(ctx); err != nil {
			return err.Error()
		}
	}
	return "it takes connections but does not answer: " + callErr.Error()
}

func (s span) options() []clientv3.OpOption {
	if strings.HasSuffix(string(s), "/") {
		return []clientv3.OpOption{clientv3.WithRange(clientv3.GetPrefixRangeEnd(string(s)))}
	}
	return nil
}

func pairOf(kv *mvccpb.KeyValue) pair {
	return pair{string(kv.Key), kv.Value, kv.CreateRevision, kv.ModRevision, kv.Lease}
}

func (e *etcdKV) list(ctx context.Context, s span) ([]pair, error) {
	pairs, _, err := e.snapshot(ctx, s)
	return pairs, err
}

// snapshot reads in pages, all at one revision.
func (e *etcdKV) snapshot(ctx context.Context, s span) (pairs []pair, revision int64, err error) {
	for from := string(s); ; from = pairs[len(pairs)-1].key + "\x00" {
		page, err := onLeader(ctx, func(ctx context.Context) (*clientv3.GetResponse, error) {
			return e.client.Get(ctx, from, append(s.options(), clientv3.WithLimit(listPageKeys), clientv3.WithRev(revision))...)
		})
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
	compared := clientv3.CreateRevision(g.key)
	if g.modified {
		compared = clientv3.ModRevision(g.key)
	}
	reply, err := onLeader(ctx, func(ctx context.Context) (*clientv3.TxnResponse, error) {
		return e.client.Txn(ctx).If(clientv3.Compare(compared, "=", g.revision)).Then(ops...).Else(clientv3.OpGet(g.key)).Commit()
	})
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
	_, err := onLeader(ctx, func(ctx context.Context) (*clientv3.PutResponse, error) { return e.client.Put(ctx, key, string(value)) })
	return err
}

func (e *etcdKV) count(ctx context.Context, s span) (int, error) {
	reply, err := onLeader(ctx, func(ctx context.Context) (*clientv3.GetResponse, error) {
		return e.client.Get(ctx, string(s), append(s.options(), clientv3.WithCountOnly())...)
	})
	if err != nil {
		return 0, err
	}
	return int(reply.Count), nil
}

// onLeader makes a call within callTimeout. A member that has no leader would sit
// on it until then; instead it refuses before doing anything, so even a write can
// be tried again, on the next member.
func onLeader[Reply any](ctx context.Context, call func(context.Context) (Reply, error)) (Reply, error) {
	ctx, cancel := context.WithTimeout(clientv3.WithRequireLeader(ctx), callTimeout)
	defer cancel()
	for {
		if reply, err := call(ctx); !errors.Is(err, rpctypes.ErrNoLeader) || !wake.Sleep(ctx, 20*time.Millisecond) {
			return reply, err
		}
	}
}

func (e *etcdKV) lease(ctx context.Context, ttl time.Duration) (lease, error) {
	granted, err := onLeader(ctx, func(ctx context.Context) (*clientv3.LeaseGrantResponse, error) {
		return e.client.Grant(ctx, int64(ttl/time.Second))
	})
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
