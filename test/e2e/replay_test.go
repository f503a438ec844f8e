package e2e

import (
	"path/filepath"
	"testing"

	"github.com/slotd/slotd/internal/testkit"
)

func TestSystemReplayOfADayAtFacebook(t *testing.T) {
	file := testkit.Shared(t, "traces/facebook-2010.csv")
	// The race detector would make this take minutes.
	defer func(usual string) { binary = usual }(binary)
	binary = filepath.Join(t.TempDir(), "slotd")
	testkit.OK(t, build(binary, false))

	c := newCluster(t, 2, 10, testkit.SlotsOn...)
	replay := c.cli("replay", file, "--json")
	<-replay.exited
	type counts struct {
		Total    int     `json:"total"`
		Admitted int     `json:"admitted"`
		P50      float64 `json:"wait_p50_ms"`
		P99      float64 `json:"wait_p99_ms"`
	}
	out := replay.wantExit(0)
	t.Log(out)
	testkit.Contains(t, out, `"total":25428,"admitted":25428,"rejected":0`)
	workloads := parse[struct{ Workloads map[string]counts }](t, out).Workloads
	for name, want := range map[string]int{"long": 165, "short": 25_263} {
		if got := workloads[name]; got.Total != want || got.Admitted != want || got.P50 <= 0 || got.P99 < got.P50 {
			t.Errorf("%s: got %+v, want %d", name, got, want)
		}
	}
	c.awaitIdle()
}
