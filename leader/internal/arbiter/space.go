package arbiter

import (
	"cmp"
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
}

func (w *spaceWatch) quota() int64 { return cmp.Or(w.latest.Quota, w.assumedQuota, etcdDefaultQuota) }

func (w *spaceWatch) observe(now time.Time, space store.Space) {
	if w.lowAt.IsZero() || space.InUse < w.latest.InUse*9/10 {
		w.low, w.lowAt = space.InUse, now
	}
	w.latest, w.warning = space, ""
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
