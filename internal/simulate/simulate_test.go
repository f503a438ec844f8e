package simulate

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/slotd/slotd/internal/testkit"
	"github.com/slotd/slotd/internal/trace"
)

var usual = Options{Speed: 1, Timeout: time.Hour}

func clusterOf(t testing.TB, nodes int, sql string) Cluster {
	t.Helper()
	return Cluster{Name: "test", Policy: testkit.FromSQL(t, sql), Nodes: nodes, Cores: 4, Slots: 4}
}

// burst is so many queries of 10 s that come at once.
func burst(n int, q trace.Query) (queries []trace.Query) {
	for i := range n {
		q.Line, q.Duration = i+2, 10*time.Second
		queries = append(queries, q)
	}
	return queries
}

const anyNode = "CREATE WORKLOAD all SETTINGS slots_per_node = 1, max_nodes_per_query = 1, node_selection = 'any'"

func TestWaitsAndUseAreWhatArithmeticGives(t *testing.T) {
	// Ten queries on four slots start at 0, 10 and 20 s, and hold 100 of 120 slot-seconds.
	r := Run(clusterOf(t, 1, anyNode), burst(10, trace.Query{Workload: "all"}), usual)
	w := r.Workloads["all"]
	testkit.Equal(t, "admitted, queued, p50, max, peak", fmt.Sprint(w.Admitted, w.Queued, w.WaitP50Millis, w.WaitMaxMillis, w.PeakSlots), "10 6 10000 20000 4")
	testkit.Equal(t, "the length and the use", fmt.Sprintf("%v %.3f %v", r.ElapsedSeconds, r.SlotUse, w.HotNodes[0].Name), "30 0.833 node-1")

	fast := Run(clusterOf(t, 1, anyNode), burst(10, trace.Query{Workload: "all"}), Options{Speed: 10, Timeout: time.Hour})
	testkit.Equal(t, "the longest wait at ten times the speed", fast.Workloads["all"].WaitMaxMillis, 2000)
}

func TestRefusalsTimeoutsRatesAndBypass(t *testing.T) {
	for settings, want := range map[string]string{
		"max_waiting_queries = 2":      "6 map[queue_full:4] 10000",
		"queue_timeout_ms = 15000":     "8 map[queue_timeout:2] 10000",
		"slots_per_node = 5":           "0 map[never_fits:10] 0",
		"bypass = true":                "10 map[] 0",
		"max_queries_per_second = 0.1": "10 map[] 90000",
	} {
		sql := anyNode + "; CREATE WORKLOAD w IN all SETTINGS " + settings
		r := Run(clusterOf(t, 1, sql), burst(10, trace.Query{Workload: "w"}), usual)
		codes := map[string]int{}
		for code, rejection := range r.Rejections {
			codes[code] = rejection.Count
		}
		testkit.Equal(t, settings, fmt.Sprintf("%d %v %.0f", r.Admitted, codes, r.Workloads["w"].WaitMaxMillis), want)
	}
}

func TestOneBusyStreamMakesOneHotNode(t *testing.T) {
	byStream := strings.Replace(anyNode, "'any'", "'stream'", 1)
	w := Run(clusterOf(t, 5, byStream), burst(8, trace.Query{Workload: "all", Stream: "nginx"}), usual).Workloads["all"]
	testkit.Equal(t, "hot nodes, use, blocked, cause", fmt.Sprint(len(w.HotNodes), w.HotNodes[0].SlotUse, w.HotNodes[0].Blocked, w.HeldBy), "1 1 4 map[node_full:4]")
}

func TestFit(t *testing.T) {
	queries := burst(41, trace.Query{Workload: "all"})
	for wait, nodes := range map[time.Duration]int{0: 11, 10 * time.Second: 6, time.Hour: 1} {
		r, err := Fit(clusterOf(t, 0, anyNode), queries, usual, Target{Wait: wait})
		testkit.OK(t, err)
		testkit.Equal(t, fmt.Sprint("the nodes for ", wait), r.Nodes, nodes)
	}
	_, err := Fit(clusterOf(t, 0, anyNode+", max_concurrent_queries = 2"), queries, usual, Target{})
	testkit.Contains(t, fmt.Sprint(err), "no number of nodes", "concurrency_limit")
	_, err = Fit(clusterOf(t, 0, anyNode), queries, usual, Target{Workload: "al"})
	testkit.Contains(t, fmt.Sprint(err), `"al"`, "all")
}

func TestThePageStandsAloneAndKeepsTextAsText(t *testing.T) {
	const hostile = `<script>alert("x")</script>`
	one, two := clusterOf(t, 1, anyNode), clusterOf(t, 0, anyNode)
	two.Name = hostile
	var page strings.Builder
	queries := burst(10, trace.Query{Workload: "all"})
	testkit.OK(t, WriteHTML(&page, hostile, Run(one, queries, usual), Run(two, queries, usual)))
	testkit.Equal(t, "the charts", strings.Count(page.String(), "<svg"), 2*len(measures))
	testkit.Contains(t, page.String(), "&lt;script&gt;", "<polyline")
	for _, banned := range []string{"<script", "http:", "https:", " src=", "NaN", "Inf", "ZgotmplZ"} {
		testkit.Equal(t, "the page has "+banned, strings.Contains(page.String(), banned), false)
	}
}

// BenchmarkDays shows that the time grows as the trace does.
func BenchmarkDays(b *testing.B) {
	day, err := trace.Read(strings.NewReader(testkit.SharedText(b, "traces/facebook-2010.csv")), nil)
	testkit.OK(b, err)
	c := Cluster{Policy: testkit.WorkGroups(b, testkit.SlotsOn...), Nodes: 10, Cores: 16, Slots: 16}
	for _, days := range []int{1, 10} {
		var queries []trace.Query
		for i := range days * len(day.Queries) {
			q := day.Queries[i%len(day.Queries)]
			q.At += time.Duration(i/len(day.Queries)) * 25 * time.Hour
			queries = append(queries, q)
		}
		b.Run(fmt.Sprint(days), func(b *testing.B) {
			for b.Loop() {
				Run(c, queries, usual)
			}
		})
	}
}

func TestWhatTheWaitsLeaveOutIsSaid(t *testing.T) {
	c := clusterOf(t, 1, anyNode+"; CREATE WORKLOAD default IN all SETTINGS queue_timeout_ms = 1000")
	r := Run(c, burst(5, trace.Query{Workload: "etl"}), usual)
	testkit.Contains(t, fmt.Sprint(Table(r), r.Warnings), "1 timed out", `5 queries, such as "etl" at line 2`)
}
