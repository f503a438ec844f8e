package e2e

import (
	"fmt"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/slotd/slotd/internal/testkit"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
	"github.com/slotd/slotd/pkg/client"
)

// witness counts what callers hold, from after Admit returns until before they
// release. That is never more than the cluster has granted.
type witness struct {
	mu         sync.Mutex
	held, peak map[string]int
}

func (w *witness) add(sign int, amounts map[string]int) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for name, amount := range amounts {
		w.held[name] += sign * amount
		w.peak[name] = max(w.peak[name], w.held[name])
	}
}

// race keeps the leaders busy until more returns false, and checks the limits.
func (c *cluster) race(leaders []*server, limits map[string]int, more func(done int64) bool) {
	w := &witness{held: map[string]int{}, peak: map[string]int{}}
	var callers errgroup.Group
	var done atomic.Int64
	for i := range 24 {
		server := leaders[i%len(leaders)]
		api, err := client.New([]string{"http://" + server.HTTP, "grpc://" + server.Listen}[i/3%2])
		testkit.OK(c.t, err)
		defer api.Close()
		callers.Go(func() error {
			for n := 0; more(done.Add(1)); n++ {
				q := client.Query{
					Workload: []string{"short", "short", "long"}[(i+n)%3], Org: strconv.Itoa(i % 2), User: strconv.Itoa(i % 4 / 2),
					Stream: strconv.Itoa(n % 5), Timeout: testkit.Patience,
				}
				if err := useTicket(c.t, api, q, w); err != nil {
					return err
				}
			}
			return nil
		})
	}
	testkit.OK(c.t, callers.Wait())
	reached := map[string]bool{}
	for name, peak := range w.peak {
		var kind string
		_, _ = fmt.Sscan(name, &kind)
		if limit, ok := limits[kind]; ok && peak > limit {
			c.t.Errorf("%s reached %d, past its limit of %d", name, peak, limit)
		} else if peak == limit {
			reached[kind] = true
		}
	}
	if len(reached) < 2 {
		c.t.Errorf("the load pressed on too few limits: %v", w.peak)
	}
}

func useTicket(t testing.TB, api *client.Client, q client.Query, w *witness) error {
	t.Helper()
	held, err := api.Admit(t.Context(), q)
	if err != nil {
		return err
	}
	amounts := map[string]int{q.Workload: 1, q.Workload + "-org " + q.Org: 1, q.Workload + "-user " + q.Org + q.User: 1}
	for _, n := range held.Nodes() {
		amounts["node "+n.GetName()] = int(n.GetSlots())
		amounts[q.Workload+"-slots"] += int(n.GetSlots())
	}
	w.add(1, amounts)
	for range 3 { // The query's work.
		_, err = api.API().RenewTicket(t.Context(), &apiv1.RenewTicketRequest{Id: held.ID()})
	}
	w.add(-1, amounts)
	if err != nil {
		return err
	}
	return held.Release()
}

func tightCluster(t *testing.T) (*cluster, map[string]int) {
	t.Helper()
	c := newCluster(t, 3, 0, "MAX_NODES_PER_QUERY=2", "NODE_SELECTION_STRATEGY=stream",
		"SHORT_MAX_CONCURRENCY=5", "ORG_SHORT_MAX_CONCURRENCY=3", "USER_SHORT_MAX_CONCURRENCY=2")
	c.addAgents(4, "--slots", "5")
	return c, map[string]int{"short": 5, "short-org": 3, "short-user": 2, "long-slots": 8, "node": 5}
}

func TestThreeLeadersRacingPassNoLimit(t *testing.T) {
	c, limits := tightCluster(t)
	c.race(c.leaders, limits, func(done int64) bool { return done < 1000 })
	c.awaitIdle()
}

func TestNoLimitIsPassedWhileTheArbiterIsKilled(t *testing.T) {
	c, limits := tightCluster(t)
	c.race(c.leaders[1:], limits, func(done int64) bool {
		if done == 200 {
			_ = c.leaders[0].cmd.Process.Kill()
		}
		return done < 500
	})
	c.awaitIdle()
}

// queueUp puts waiters behind a holder, through the leaders in an uneven pattern.
func queueUp(leaders []*server, count int) (waiters []ticket) {
	for i := range count {
		waiters = append(waiters, leaders[(i+i/3)%len(leaders)].submit(202, ""))
	}
	return waiters
}

// wantOrder releases one ticket after another, of a workload that runs one at a time.
func (c *cluster) wantOrder(holder ticket, waiters []ticket) {
	c.t.Helper()
	for i, next := range waiters {
		c.via.release(holder.ID)
		holder = c.via.get(next.ID, "?wait=30s")
		testkit.Equal(c.t, fmt.Sprint("the state of waiter ", i), holder.State, "running")
	}
	c.via.release(holder.ID)
	c.awaitIdle()
}

var oneAtATime = append([]string{"SHORT_MAX_CONCURRENCY=1"}, testkit.SlotsOn...)

func TestThreeLeadersGrantInArrivalOrder(t *testing.T) {
	c := newCluster(t, 3, 3, oneAtATime...)
	holder := c.via.submit(201, "")
	waiters := queueUp(c.leaders, 30)
	for i, w := range waiters {
		testkit.Equal(t, "the position", w.Position, i+1)
	}
	c.wantOrder(holder, waiters)
}
