package leader

import (
	"fmt"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/slotd/slotd/internal/testkit"
)

// seriesOf counts the series whose workload begins with prefix.
func seriesOf(t *testing.T, prefix string, of prometheus.Gatherer) (count int) {
	t.Helper()
	families, err := of.Gather()
	testkit.OK(t, err)
	for _, family := range families {
		for _, m := range family.GetMetric() {
			for _, label := range m.GetLabel() {
				if label.GetName() == "workload" && strings.HasPrefix(label.GetValue(), prefix) {
					count++
				}
			}
		}
	}
	return count
}

func TestADroppedWorkloadLeavesNoSeries(t *testing.T) {
	withCluster(t, 1, nil, func(t *testing.T, c *cluster) {
		const workloads = 50
		each := func(statement string) string {
			var sql strings.Builder
			for i := range workloads {
				fmt.Fprintf(&sql, statement, i)
			}
			return sql.String()
		}
		c.sql("CREATE RESOURCE cpu (WORKER THREAD);" + each("CREATE WORKLOAD gone%d IN all;"))
		for i := range workloads {
			c.admit(i%2, Query{Workload: fmt.Sprint("gone", i)}).Release()
		}
		c.admit(0, Query{}).Release()
		late := c.admit(0, Query{Workload: "gone0"})
		processes := []prometheus.Gatherer{c.leaders[0].Metrics(), c.leaders[1].Metrics(), c.agents[0].Metrics()}
		for _, p := range processes {
			testkit.Equal(t, "there are series before the drop", seriesOf(t, "gone", p) >= workloads, true)
		}

		c.sql(each("DROP WORKLOAD gone%d;"))
		pass(0)
		for _, p := range processes {
			testkit.Equal(t, "the series after the drop", seriesOf(t, "gone", p), 0)
		}
		late.Release()
		pass(0)
		testkit.Equal(t, "the series after its last ticket", seriesOf(t, "gone", processes[0]), 0)
		testkit.Equal(t, "the count of the workload that stays", metric(t, c.leaders[0], "slotd_leader_tickets_ended_total"), 1)
	})
}

func TestSeriesDoNotPileUpWithoutScrapes(t *testing.T) {
	withCluster(t, 0, nil, func(t *testing.T, c *cluster) {
		for i := range 20 {
			name := fmt.Sprint("gone", i)
			c.sql("CREATE WORKLOAD " + name + " IN all")
			c.admit(0, Query{Workload: name}).Release()
			c.sql("DROP WORKLOAD " + name)
		}
		c.admit(0, Query{}).Release()
		pass(0)
		unpruned := prometheus.NewRegistry()
		unpruned.MustRegister(c.leaders[0].metrics.waited.vector, c.leaders[0].metrics.ended.vector)
		testkit.Equal(t, "the series that are kept", seriesOf(t, "gone", unpruned), 0)
		testkit.Equal(t, "those of the workload that stays", seriesOf(t, "short", unpruned), 2)
	})
}
