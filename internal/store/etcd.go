package store

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/mvccpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"google.golang.org/grpc"
	"google.golang.org/grpc/peer"

	"github.com/slotd/slotd/internal/certs"
)

const (
	retryPause = 200 * time.Millisecond
	// etcd limits a page by keys only. So the first is small, and each of the others
	// has as many keys as fit pageBytes, going by the page before, up to listPageKeys.
	firstPageKeys, listPageKeys, pageBytes = 64, 1000, 8 << 20
	// mostTries bounds the repeats of a list that a compaction overtakes, and of a put.
	mostTries = 5
)

// etcdKV is kv on etcd.
type etcdKV struct {
	*link
	secure *certs.Source
}

// dialEtcd returns once etcd has answered a read, which takes a quorum.
func dialEtcd(ctx context.Context, access Access, probeKey string, log *slog.Logger) (*etcdKV, error) {
	l, err := newLink(access, probeKey, log)
	if err != nil {
		return nil, err
	}
	_, err = l.read(ctx, l.probeQuery())
	if err == nil {
		return &etcdKV{l, access.TLS}, nil
	}
	l.close()
	if ctx.Err() != nil {
		return nil, fmt.Errorf("stopped waiting for etcd at %s: %w", l.trouble.where, context.Cause(ctx))
	}
	return nil, err
}

// end is the end of the span's range in etcd's terms: nil for one key.
func (s span) end() []byte {
	if dir, ok := strings.CutSuffix(string(s), "/"); ok {
		return append([]byte(dir), '/'+1)
	}
	return nil
}

func pairOf(kv *mvccpb.KeyValue) pair {
	return pair{string(kv.GetKey()), kv.GetValue(), kv.GetCreateRevision(), kv.GetModRevision(), kv.GetLease()}
}

func (e *etcdKV) list(ctx context.Context, s span) ([]pair, error) {
	for tries := 1; ; tries++ {
		pairs, _, err := e.snapshot(ctx, s)
		if !errors.Is(err, rpctypes.ErrCompacted) || tries == mostTries {
			return pairs, err
		}
	}
}

// snapshot reads in pages, all at one revision. Each page has callTimeout.
func (e *etcdKV) snapshot(ctx context.Context, s span) (pairs []pair, revision int64, _ error) {
	from, limit := string(s), firstPageKeys
	for {
		page, err := e.read(ctx, &pb.RangeRequest{Key: []byte(from), RangeEnd: s.end(), Limit: int64(limit), Revision: revision})
		if err != nil {
			return nil, 0, err
		}
		if revision == 0 {
			revision = page.GetHeader().GetRevision()
		}
		largest := 1
		for _, kv := range page.GetKvs() {
			pairs = append(pairs, pairOf(kv))
			largest = max(largest, len(kv.GetValue()))
		}
		if !page.GetMore() {
			return pairs, revision, nil
		}
		from = pairs[len(pairs)-1].key + "\x00"
		limit = min(max(pageBytes/largest, 1), listPageKeys)
	}
}

func (e *etcdKV) count(ctx context.Context, s span) (int, error) {
	reply, err := e.read(ctx, &pb.RangeRequest{Key: []byte(s), RangeEnd: s.end(), CountOnly: true})
	return int(reply.GetCount()), err
}

func (g guard) comparisons() []*pb.Compare {
	key := []byte(g.key)
	all := []*pb.Compare{{Key: key, Target: pb.Compare_CREATE, TargetUnion: &pb.Compare_CreateRevision{CreateRevision: g.revision}}}
	if g.modified {
		all[0] = &pb.Compare{Key: key, Target: pb.Compare_MOD, TargetUnion: &pb.Compare_ModRevision{ModRevision: g.revision}}
	}
	if g.lease != 0 {
		all = append(all, &pb.Compare{Key: key, Target: pb.Compare_LEASE, TargetUnion: &pb.Compare_Lease{Lease: g.lease}})
	}
	return all
}

func (w write) op() *pb.RequestOp {
	if w.value == nil {
		return &pb.RequestOp{Request: &pb.RequestOp_RequestDeleteRange{RequestDeleteRange: &pb.DeleteRangeRequest{Key: []byte(w.key)}}}
	}
	return &pb.RequestOp{Request: &pb.RequestOp_RequestPut{RequestPut: &pb.PutRequest{Key: []byte(w.key), Value: w.value, Lease: w.lease}}}
}

func (e *etcdKV) txn(ctx context.Context, g guard, writes ...write) (outcome, error) {
	txn := &pb.TxnRequest{
		Compare: g.comparisons(), Success: make([]*pb.RequestOp, len(writes)),
		Failure: []*pb.RequestOp{{Request: &pb.RequestOp_RequestRange{RequestRange: &pb.RangeRequest{Key: []byte(g.key)}}}},
	}
	for i, w := range writes {
		txn.Success[i] = w.op()
	}
	var reply *pb.TxnResponse
	err := e.call(ctx, writing, func(ctx context.Context, at position) (err error) {
		var reached peer.Peer // gRPC fills it in only if the request got a connection.
		reply, err = at.route.kv.Txn(ctx, txn, grpc.Peer(&reached))
		err = translate(err)
		if err == nil {
			e.observe(at, reply.GetHeader())
		} else if reached.Addr != nil && !isFinal(err) && !isTurnedAway(err) {
			return unknownOutcome(ctx, err)
		}
		return err
	})
	if err != nil {
		return outcome{}, err
	}
	result := outcome{applied: reply.GetSucceeded(), revision: reply.GetHeader().GetRevision()}
	if !result.applied {
		for _, kv := range reply.GetResponses()[0].GetResponseRange().GetKvs() {
			result.found = pairOf(kv)
		}
	}
	return result, nil
}

// put guards its write by the key's last change. So a copy that got no answer cannot
// land after the next one, and it is safe to try again.
func (e *etcdKV) put(ctx context.Context, key string, value []byte) error {
	unchanged := guard{key: key, modified: true}
	for unanswered := 0; ; {
		result, err := e.txn(ctx, unchanged, write{key: key, value: value})
		switch {
		case result.applied:
			return nil
		case err == nil:
			unchanged.revision = result.found.modified
		case errors.Is(err, errUnknownOutcome) && unanswered < mostTries:
			unanswered++
		default:
			return err
		}
	}
}

func (e *etcdKV) interruption() <-chan struct{} { return e.interrupted.Next() }
