package history

import (
	"context"
	"math/rand/v2"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/slotd/slotd/internal/wake"
	"github.com/slotd/slotd/pkg/client"
)

// Load describes callers that each run one query after another.
type Load struct {
	// Clients are shared out among the callers.
	Clients        []*client.Client
	Callers, Users int
	Lease          time.Duration
	// MaxHold is the longest that a query runs.
	MaxHold time.Duration
}

// Recorder is a load in progress.
type Recorder struct {
	stop    context.CancelFunc
	callers sync.WaitGroup

	mu       sync.Mutex
	admitted int
	runs     []Run
}

// Start begins the load, which lasts until Stop or the end of ctx.
func (l Load) Start(ctx context.Context) *Recorder {
	r := &Recorder{}
	ctx, r.stop = context.WithCancel(ctx)
	for caller := range l.Callers {
		r.callers.Go(func() {
			random := rand.New(rand.NewPCG(uint64(caller), 0))
			for ctx.Err() == nil {
				r.query(ctx, l.Clients[caller%len(l.Clients)], time.Duration(random.Int64N(int64(l.MaxHold))), client.Query{
					Org: "acme", User: "user" + strconv.Itoa(random.IntN(l.Users)), Stream: strconv.Itoa(random.IntN(100)),
					Lease: l.Lease, Timeout: 3 * time.Second,
				})
			}
		})
	}
	return r
}

func (r *Recorder) query(ctx context.Context, c *client.Client, hold time.Duration, q client.Query) {
	ticket, err := c.Admit(context.WithoutCancel(ctx), q)
	if err != nil {
		wake.Sleep(ctx, 50*time.Millisecond)
		return
	}
	run := Run{Ticket: ticket.ID(), User: q.User, Slots: map[string]int{}, From: time.Now()}
	for _, node := range ticket.Nodes() {
		run.Slots[node.GetName()] = int(node.GetSlots())
	}
	r.locked(func() { r.admitted++ })
	wake.Sleep(ticket.Context(), hold)
	run.To, run.Lost = time.Now(), context.Cause(ticket.Context())
	_ = ticket.Release() // If it does not arrive, the lease frees the slots.
	r.locked(func() { r.runs = append(r.runs, run) })
}

func (r *Recorder) locked(do func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	do()
}

// Admitted returns how many queries have started so far.
func (r *Recorder) Admitted() (count int) {
	r.locked(func() { count = r.admitted })
	return count
}

// Stop lets the queries finish, and returns them all.
func (r *Recorder) Stop() []Run {
	r.stop()
	r.callers.Wait()
	return slices.Clone(r.runs)
}
