package scheduler

import (
	"testing"

	"github.com/slotd/slotd/internal/testkit"
)

func TestAWorkloadPinnedForOthersIsClosedOnlyIfItIsBetter(t *testing.T) {
	for _, tc := range []struct {
		usual, pinned string
		want          Access
	}{
		{"weight = 1", "weight = 1", Allowed},
		{"weight = 1", "weight = 2", PinnedForOthers},
		{"weight = 1", "priority = -1", PinnedForOthers},
		{"weight = 1", "priority = 1, weight = 2", Allowed},
		{"weight = 1", "guaranteed_slot_share = 0.5", PinnedForOthers},
		{"max_concurrent_queries = 5", "max_concurrent_queries = 4", Allowed},
		{"max_concurrent_queries = 5", "max_concurrent_queries = 6", PinnedForOthers},
		{"max_concurrent_queries = 10", "weight = 1", Allowed}, // The root's limit holds both.
		{"max_concurrent_queries_per_org = 1", "weight = 1", PinnedForOthers},
		{"max_concurrent_queries_per_user = 1", "weight = 1", PinnedForOthers},
		{"max_queries_per_second = 1", "max_queries_per_second = 2", PinnedForOthers},
		{"max_slot_share = 0.5", "max_slot_share = 0.6", PinnedForOthers},
		{"weight = 1", "bypass = true", Bypasses},
	} {
		r := NewRouter(testkit.FromSQL(t, "CREATE WORKLOAD all SETTINGS max_concurrent_queries = 10; CREATE WORKLOAD default IN all SETTINGS "+tc.usual+
			"; CREATE WORKLOAD w IN all SETTINGS "+tc.pinned+"; PIN USER ana TO WORKLOAD w"), nil, nil)
		testkit.Equal(t, "the access to "+tc.pinned+" from "+tc.usual, r.Access(Binding{Org: "acme"}, "acme", "ana", "w"), tc.want)
		testkit.Equal(t, "that of the pinned user's own token", r.Access(Binding{User: "ana"}, "acme", "ana", "w"), Allowed)
		testkit.Equal(t, "that to a workload of another policy", r.Access(Binding{Org: "acme"}, "acme", "", "new"), Unknown)
	}
}
