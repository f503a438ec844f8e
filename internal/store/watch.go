package store

import (
	"context"
	"errors"
	"fmt"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"

	"github.com/slotd/slotd/internal/wake"
)

var errWatchCancelled = errors.New("etcd cancelled the watch")

// follow never resumes a watch. One that starts at the very revision of a compaction
// can miss a deletion, and one that starts beyond a restored etcd's revision is silent.
func (e *etcdKV) follow(ctx context.Context, s span, apply func([]pair, bool)) {
	for ctx.Err() == nil {
		route := e.position().route
		err := e.watch(ctx, s, apply)
		if ctx.Err() != nil {
			return
		}
		e.log.Debug("a watch on etcd has ended; listing again", "keys", string(s), "error", err)
		// A new route is worth trying at once.
		pause, cancel := wake.Until(ctx, route.life.Done())
		wake.Sleep(pause, retryPause)
		cancel()
		if e.life.Err() != nil {
			<-ctx.Done()
		}
	}
}

// watch starts to watch from now, and then lists. In that order the watch needs no
// history, which a compaction could take away between the two.
func (e *etcdKV) watch(ctx context.Context, s span, apply func([]pair, bool)) error {
	w, err := e.openWatch(ctx, s)
	if err != nil {
		return err
	}
	defer w.close()
	defer context.AfterFunc(ctx, w.close)()
	// The list is made even if etcd has refused the watch. etcd 3.4 gives the same reason
	// for an expired token as for a missing permission, and a read tells them apart.
	pairs, listedAt, err := e.snapshot(ctx, s)
	if err != nil {
		return err
	}
	apply(pairs, true)
	batch := w.first
	for !batch.GetCanceled() {
		var changes []pair
		for _, event := range batch.GetEvents() {
			if event.GetKv().GetModRevision() > listedAt {
				changes = append(changes, pairOf(event.GetKv()))
			}
		}
		if len(changes) > 0 {
			apply(changes, false)
		}
		batch, err = w.stream.Recv()
		if err != nil {
			if ctx.Err() == nil && w.route.life.Err() == nil {
				e.doubt.Raise()
			}
			return err
		}
	}
	return fmt.Errorf("%w: %s", errWatchCancelled, batch.GetCancelReason())
}

// openWatch is a watch with etcd's first answer.
type openWatch struct {
	route  *route
	stream pb.Watch_WatchClient
	first  *pb.WatchResponse
	close  context.CancelFunc
}

// openWatch gives each watch a stream of its own, because a stream keeps the token
// that it was opened with.
func (e *etcdKV) openWatch(ctx context.Context, s span) (w openWatch, _ error) {
	create := &pb.WatchCreateRequest{Key: []byte(s), RangeEnd: s.end()}
	err := e.call(ctx, other, func(ctx context.Context, at position) (err error) {
		life, end := at.route.streamContext(ctx)
		defer context.AfterFunc(ctx, end)()
		w = openWatch{route: at.route, close: end}
		w.stream, err = pb.NewWatchClient(at.route.conn).Watch(life)
		if err == nil {
			_ = w.stream.Send(&pb.WatchRequest{RequestUnion: &pb.WatchRequest_CreateRequest{CreateRequest: create}}) // Recv has the error.
			w.first, err = w.stream.Recv()
		}
		if err != nil {
			end()
		}
		return err
	})
	return w, err
}
