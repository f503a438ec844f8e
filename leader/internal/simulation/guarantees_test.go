package simulation

import (
	"flag"
	"fmt"
	"os"
	"runtime"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/slotd/slotd/internal/testkit"
	"github.com/slotd/slotd/pkg/policy"
)

var (
	seeds  = flag.Uint64("seeds", 2000, "how many seeds to run")
	replay = flag.Uint64("seed", 0, "run only this seed, and log what happens")
)

// policies are for queries with slots off, and on one, two or three nodes.
func policies(t *testing.T) (all []*policy.Policy) {
	for nodes := range 4 {
		all = append(all, testkit.WorkGroups(t, "MAX_NODES_PER_QUERY="+strconv.Itoa(nodes), "NODE_SELECTION_STRATEGY=stream",
			"SHORT_PER_NODE_SLOTS=1", "SHORT_MAX_PERCENT=1", "SHORT_MAX_CONCURRENCY="+strconv.Itoa(maxRunning), "USER_SHORT_MAX_CONCURRENCY="+strconv.Itoa(maxPerUser)))
	}
	return all
}

func simulate(seed uint64, policies []*policy.Policy) (*world, error) {
	w, err := newWorld(seed, policies)
	if *replay != 0 {
		w.log = os.Stdout
	}
	if err == nil {
		err = w.run()
	}
	if err != nil {
		err = fmt.Errorf("%w; replay it with -seed %d", err, seed)
	}
	return w, err
}

func TestGuarantees(t *testing.T) {
	all := policies(t)
	if *replay != 0 {
		_, err := simulate(*replay, all)
		testkit.OK(t, err)
		return
	}
	var workers sync.WaitGroup
	var next atomic.Uint64
	var mu sync.Mutex
	seen := map[string]int{}
	for range runtime.GOMAXPROCS(0) {
		workers.Go(func() {
			for seed := next.Add(1); seed <= *seeds && !t.Failed(); seed = next.Add(1) {
				w, err := simulate(seed, all)
				if err != nil {
					t.Error(err)
				}
				mu.Lock()
				for what, count := range w.counts {
					seen[what] += count
				}
				mu.Unlock()
			}
		})
	}
	workers.Wait()
	t.Log(seen)
	for _, what := range []string{
		"starts at the limit", "early starts", "terms", "takeovers from the journal", "fenced commits", "rollbacks", "adoptions", "orphans freed", "dropped", "repeated", "delayed",
		"stalls", "seals", "claims denied", "split batches",
	} {
		if !t.Failed() && uint64(seen[what]) < *seeds/20 {
			t.Errorf("only %d %s: the simulation has stopped testing that", seen[what], what)
		}
	}
}

func TestASeedAlwaysGivesTheSameRun(t *testing.T) {
	all := policies(t)
	for seed := range uint64(50) {
		first, _ := simulate(seed, all)
		second, _ := simulate(seed, all)
		testkit.Equal(t, fmt.Sprint("the trace of seed ", seed), second.trace.Sum64(), first.trace.Sum64())
	}
}
