package simulation

import (
	"fmt"
	"hash"
	"hash/fnv"
	"io"
	"math/rand/v2"
	"slices"
	"strconv"
	"time"

	"github.com/slotd/slotd/internal/store"
	"github.com/slotd/slotd/internal/testkit"
	"github.com/slotd/slotd/pkg/policy"
)

const (
	// These are the limits of the policies in guarantees_test.go.
	maxRunning, maxPerUser = 3, 2
	stormLength            = 12 * time.Second
	// recoveryBound is past every lease, delay and timeout that a storm leaves.
	recoveryBound = time.Minute
)

// world is one run.
type world struct {
	clock
	random *rand.Rand
	policy *policy.Policy
	// slots is false if queries are admitted by their number alone.
	slots     bool
	nodeSlots int
	enabled   [faultKinds]bool
	cutUntil  map[link]time.Time
	healAt    time.Time

	etcd   *process
	memory store.Memory
	store  *store.Store
	// tally is the last that was written, and damagedAt when keys were last lost.
	tally     store.Tally
	damagedAt time.Time
	seat      *term // nil while it is vacant
	latest    *term
	terms     []*term
	nodes     []store.Node
	leaders   []*leader
	// everLeaders includes those that have been replaced.
	everLeaders []*leader
	agents      []*agent
	started     int
	queries     []*query

	violation error
	counts    map[string]int
	log       io.Writer // nil but in a replay
	// trace is a digest of what happened and when.
	trace hash.Hash64
}

func newWorld(seed uint64, policies []*policy.Policy) (w *world, err error) {
	w = &world{
		random: rand.New(rand.NewPCG(seed, 0)), cutUntil: map[link]time.Time{}, etcd: &process{name: "etcd"},
		counts: map[string]int{}, trace: fnv.New64(),
	}
	w.now = time.Unix(0, 0)
	w.healAt, w.policy, w.nodeSlots = w.now.Add(stormLength), policies[w.random.IntN(len(policies))], 1+w.random.IntN(3)
	w.slots = w.policy != policies[0]
	kinds := []fault{faultKinds, faultKinds, faultKinds, lossyAgents}[w.random.IntN(4)]
	for kind := range kinds {
		w.enabled[kind] = w.random.IntN(2) == 0
	}
	for _, rare := range []fault{churn, deleteKeys, rewind} { // They hide what others would show.
		w.enabled[rare] = w.enabled[rare] && w.random.IntN(2) == 0
	}
	w.store, err = w.memory.Open("simulation", testkit.Quiet)
	return w, err
}

func (w *world) newProcess(name string) *process {
	w.started++
	return &process{name: name, instance: name + "." + strconv.Itoa(w.started)}
}

func (w *world) logf(format string, args ...any) {
	_, _ = w.trace.Write(strconv.AppendInt([]byte(format), w.now.UnixNano(), 36))
	if w.log != nil {
		_, _ = fmt.Fprintf(w.log, "%8.3f %s\n", float64(w.now.UnixMilli())/1000, fmt.Sprintf(format, args...))
	}
}

func (w *world) count(what string) { w.counts[what]++ }

// run is a storm, time to heal, and then a full load that must all be served.
func (w *world) run() error {
	defer func() {
		for _, stop := range w.stops {
			stop()
		}
	}()
	for i := range 3 {
		w.agents = append(w.agents, w.newAgent("n"+strconv.Itoa(i)))
	}
	w.publishNodes()
	for i := range 3 {
		w.leaders = append(w.leaders, w.newLeader("l"+strconv.Itoa(i)))
	}
	for range 40 {
		w.after(w.upTo(stormLength), nil, func() { w.submit(w.upTo(5*time.Second), w.upTo(16*time.Second>>w.random.IntN(7))) })
	}
	for range 7 + w.random.IntN(56) {
		w.after(w.upTo(stormLength), nil, w.strike)
	}
	w.settle(stormLength + 2*maxFault)
	storm := len(w.queries)
	for range 2 * maxRunning {
		w.submit(recoveryBound, 100*time.Millisecond)
	}
	if w.settle(0); slices.ContainsFunc(w.queries[storm:], func(q *query) bool { return !q.completed }) {
		w.violate(5, "a query did not get to run in a healed cluster")
	}
	return w.violation
}

// settle runs for at least d, and then until nothing is held.
func (w *world) settle(d time.Duration) {
	from, idle := w.now.Add(d), false
	w.every(500*time.Millisecond, nil, func() bool {
		if w.now.After(from) {
			held := w.held()
			if idle = held == ""; !idle && w.now.Sub(from) > recoveryBound {
				w.violate(4, "long after the last fault, %s", held)
			}
		}
		return !idle
	})
	w.runUntil(func() bool { return idle || w.violation != nil })
}
