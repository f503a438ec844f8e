package leader

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/slotd/slotd/internal/testkit"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

func TestActivityAddsUpAllLeadersAndForgets(t *testing.T) {
	withCluster(t, 1, []string{"SHORT_MAX_CONCURRENCY=1"}, func(t *testing.T, c *cluster) {
		recent := func(n int) (got []string) {
			activity, err := c.api(0).GetActivity(t.Context(), &apiv1.GetActivityRequest{})
			testkit.OK(t, err)
			for _, s := range activity.GetSamples()[activitySteps-n:] {
				got = append(got, fmt.Sprintf("%d/%d/%d %v %v", s.GetQueued(), s.GetStarted(), s.GetRejected(), s.GetMeanWait().AsDuration(), s.GetMaxWait().AsDuration()))
			}
			return got
		}
		pass(time.Until(time.Now().Truncate(time.Minute).Add(time.Minute)))
		first, second := c.admit(0, Query{}), c.enqueue(t.Context(), 1, Query{})
		c.enqueue(t.Context(), 0, Query{Timeout: 6 * time.Second})
		pass(16 * time.Second)
		first.Release()
		testkit.Equal(t, "the second is answered", second.answered(), true)
		second.ticket.Release()
		c.admit(0, Query{}).Release()
		pass(5 * time.Second)
		testkit.Equal(t, "queued/started/rejected, and the waits", fmt.Sprint(recent(5)), "[2/1/0 0s 0s 2/0/1 0s 0s 1/0/0 0s 0s 1/2/0 8s 16s 0/0/0 0s 0s]")
		pass(15 * time.Minute)
		testkit.Equal(t, "the empty samples", strings.Count(fmt.Sprint(recent(activitySteps)), "0/0/0 0s 0s"), activitySteps)
	})
}
