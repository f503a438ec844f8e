package arbiter

import (
	"errors"
	"testing"
	"time"

	"github.com/slotd/slotd/internal/store"
	"github.com/slotd/slotd/internal/testkit"
)

func TestSpaceWarnsOfGrowthButNotOfASawtooth(t *testing.T) {
	var growing, compacted spaceWatch
	for minute := range int64(11) {
		now := time.Unix(60*minute, 0)
		growing.observe(now, store.Space{InUse: minute << 25})
		compacted.observe(now, store.Space{InUse: (1 + minute%3) << 25})
		testkit.Equal(t, "the warning with compaction", compacted.warning, "")
		testkit.Equal(t, "it warns without", growing.warning != "", minute >= 5)
	}
	testkit.Contains(t, growing.warning, "320 MiB of its quota of 2.0 GiB", "full in 54m")
}

func TestASizeThatCannotBeLearntIsAWarning(t *testing.T) {
	var w spaceWatch
	testkit.Equal(t, "known at first", w.known, false)
	w.observe(time.Unix(0, 0), store.Space{InUse: 1 << 20})
	w.fail(errors.New("busy"))
	testkit.Equal(t, "known and quiet after one failure", w.known && w.warning == "", true)
	w.fail(errors.New("for root only"))
	testkit.Equal(t, "known after two", w.known, false)
	testkit.Contains(t, w.warning, "size is unknown", "for root only")
	w.observe(time.Unix(6, 0), store.Space{InUse: 1 << 20})
	testkit.Equal(t, "known and quiet again", w.known && w.warning == "", true)
}
