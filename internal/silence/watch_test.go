package silence

import (
	"context"
	"errors"
	"sync/atomic"
	"testing"
	"time"

	"github.com/slotd/slotd/internal/testkit"
	"github.com/slotd/slotd/internal/wake"
)

// peer answers probes until it is frozen.
type peer struct {
	*Watch
	frozen           atomic.Bool
	probes, silences atomic.Int64
}

func newPeer(t *testing.T) *peer {
	p := &peer{}
	p.Watch = NewWatch(func(ctx context.Context) error {
		p.probes.Add(1)
		if p.frozen.Load() {
			<-ctx.Done()
		}
		return ctx.Err()
	}, func() { p.silences.Add(1) })
	t.Cleanup(p.Close)
	return p
}

func waitForEver(ctx context.Context, _ *Call) error {
	<-ctx.Done()
	return ctx.Err()
}

func wantSilence(t *testing.T, err error, since time.Time) {
	t.Helper()
	if took := time.Since(since); !errors.Is(err, ErrSilent) || took <= 0 || took > Limit {
		t.Errorf("got %v, %v after the freeze", err, took)
	}
}

func TestAWaitLastsUntilThePeerFreezes(t *testing.T) {
	testkit.Bubble(t, func(t *testing.T) {
		p, freeze := newPeer(t), time.Now().Add(time.Hour)
		time.AfterFunc(time.Hour, func() { p.frozen.Store(true) })
		wantSilence(t, p.Do(t.Context(), waitForEver), freeze)
		p.frozen.Store(false)
		waiting, cancel := context.WithTimeout(t.Context(), time.Hour)
		defer cancel()
		testkit.Equal(t, "the end of a wait after it has woken", p.Do(waiting, waitForEver), context.DeadlineExceeded)
	})
}

func TestProbesDoNotVouchForACallWhoseHeartbeatsHaveStopped(t *testing.T) {
	testkit.Bubble(t, func(t *testing.T) {
		p, freeze := newPeer(t), time.Now().Add(100*beatEvery)
		wantSilence(t, p.Do(t.Context(), func(ctx context.Context, call *Call) error {
			for range 100 {
				wake.Sleep(ctx, beatEvery)
				call.Heard()
			}
			return waitForEver(ctx, call)
		}), freeze)
	})
}

func TestASilenceIsFoundAfterItsCallerHasLeft(t *testing.T) {
	testkit.Bubble(t, func(t *testing.T) {
		p := newPeer(t)
		p.frozen.Store(true)
		hasty, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		testkit.Equal(t, "the error", p.Do(hasty, waitForEver), context.DeadlineExceeded)
		time.Sleep(time.Hour)
		testkit.Equal(t, "the silences", p.silences.Load(), 1)
	})
}

func TestAPeerThatAnswersIsNotProbed(t *testing.T) {
	testkit.Bubble(t, func(t *testing.T) {
		p := newPeer(t)
		testkit.OK(t, p.Do(t.Context(), func(context.Context, *Call) error { return nil }))
		time.Sleep(time.Hour)
		testkit.Equal(t, "the probes", p.probes.Load(), 0)
	})
}

func TestConnectGetsPastFrozenProcesses(t *testing.T) {
	for frozen, want := range map[int64]error{0: nil, attempts - 1: nil, attempts: ErrSilent} {
		testkit.Bubble(t, func(t *testing.T) {
			var tried atomic.Int64
			_, err := Connect(t.Context(), func(ctx context.Context) (int, error) {
				if tried.Add(1) <= frozen {
					<-ctx.Done()
				}
				return 0, ctx.Err()
			}, func(int) { t.Error("a connection was discarded") })
			testkit.Equal(t, "the error", err, want)
		})
	}
}
