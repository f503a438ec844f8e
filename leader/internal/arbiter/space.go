package arbiter

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/slotd/slotd/internal/store"
)

const (
	spaceEvery = 2 * time.Second
	// growthWindow is longer than the period of any sensible compaction, so that
	// growth throughout it means that there is none.
	growthWindow = 5 * time.Minute
	// etcdDefaultQuota is assumed of an etcd that does not tell its own.
	etcdDefaultQuota = 2 << 30
	// unknownAfter is the failures in a row from which etcd's size counts as unknown.
	// One alone may be an election or a busy moment.
	unknownAfter = 2
)

// SpaceCure says what to do about an etcd that is filling up.
const SpaceCure = "turn on its auto-compaction; docs/operations.md says how to free the space"

// spaceWatch warns before etcd reaches its quota, where it refuses all grants.
type spaceWatch struct {
	// assumedQuota is the user's, or 0.
	assumedQuota int64
	latest       store.Space
	// low is the size at lowAt, since when it has not fallen.
	low     int64
	lowAt   time.Time
	warning string
	// known is true while latest can be trusted.
	known    bool
	failures int
}

// measureSpace asks etcd for its size, and logs when that stops or starts to work.
func (t *term) measureSpace(ctx context.Context) {
	space, err := t.proc.Store.Space(ctx)
	if ctx.Err() != nil {
		return
	}
	var before, after spaceWatch
	t.step(func(now time.Time) {
		before = t.space
		if err != nil {
			t.space.fail(err)
		} else {
			t.space.observe(now, space)
		}
		after = t.space
	})
	switch {
	case after.failures == unknownAfter:
		t.proc.Log.Warn(after.warning)
	case after.known && before.failures >= unknownAfter:
		t.proc.Log.Info("etcd's size is known again")
	}
}

func (w *spaceWatch) fail(cause error) {
	w.failures++
	if w.failures >= unknownAfter {
		w.known = false
		w.warning = "etcd's size is unknown, so nothing will warn before it is full: " + cause.Error()
	}
}

func (w *spaceWatch) quota() int64 { return cmp.Or(w.latest.Quota, w.assumedQuota, etcdDefaultQuota) }

func (w *spaceWatch) observe(now time.Time, space store.Space) {
	if w.lowAt.IsZero() || space.InUse < w.latest.InUse*9/10 {
		w.low = space.InUse
		w.lowAt = now
	}
	w.latest = space
	w.known = true
	w.failures = 0
	w.warning = ""
	left, grown, elapsed := w.quota()-space.InUse, space.InUse-w.low, now.Sub(w.lowAt)
	fullIn := elapsed.Seconds() * float64(left) / float64(max(grown, 1))
	if soon := elapsed >= growthWindow && fullIn < (6*time.Hour).Seconds(); soon || left < w.quota()/2 {
		w.warning = fmt.Sprintf("etcd uses %s of its quota of %s", humanize.IBytes(uint64(space.InUse)), humanize.IBytes(uint64(w.quota())))
		if grown > 0 && left > 0 && fullIn < (6*time.Hour).Seconds() {
			w.warning += fmt.Sprintf(", and at this rate is full in %v", time.Duration(fullIn)*time.Second)
		}
		w.warning += "; no query can start then: " + SpaceCure
	}
}
