package arbiter

import (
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
