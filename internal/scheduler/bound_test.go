package scheduler

import (
	"testing"

	"github.com/slotd/slotd/internal/testkit"
)

func TestAWorkloadPinnedForOthersIsClosedOnlyIfItBypasses(t *testing.T) {
	for _, tc := range []struct {
		usual, pinned string
		want          Access
	}{
		{"max_concurrent_queries = 1", "priority = -1", Allowed},
		{"bypass = true", "bypass = true", Allowed},
		{"weight = 1", "bypass = true", Bypasses},
	} {
		r := NewRouter(testkit.FromSQL(t, "CREATE WORKLOAD all SETTINGS max_concurrent_queries = 10; CREATE WORKLOAD default IN all SETTINGS "+tc.usual+
			"; CREATE WORKLOAD w IN all SETTINGS "+tc.pinned+"; PIN USER ana TO WORKLOAD w"), nil, nil)
		testkit.Equal(t, "the access to "+tc.pinned+" from "+tc.usual, r.Access(Binding{Org: "acme"}, "acme", "ana", "w"), tc.want)
		testkit.Equal(t, "that of the pinned user's own token", r.Access(Binding{User: "ana"}, "acme", "ana", "w"), Allowed)
		testkit.Equal(t, "that to a workload of another policy", r.Access(Binding{Org: "acme"}, "acme", "", "new"), Unknown)
	}
}
