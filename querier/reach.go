package querier

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"
	"time"

	"google.golang.org/grpc/metadata"

	"github.com/slotd/slotd/internal/process"
	"github.com/slotd/slotd/internal/store"
	"github.com/slotd/slotd/internal/text"
	"github.com/slotd/slotd/internal/transport"
	"github.com/slotd/slotd/internal/wake"
	"github.com/slotd/slotd/internal/wire"
)

const (
	// checkSlack is how late a leader's check may be.
	checkSlack = 5 * time.Second
	// firstCheckWait is how long Start waits for one.
	firstCheckWait = time.Second
)

var errRefusesLeaders = errors.New("the agent refuses the leaders' cluster secret or certificate, so it gets no work: " +
	"give it the same --cluster-secret-file, and under TLS a certificate from the same authority")

// reach tells whether the cluster's leaders can use this agent.
//
// It goes by the checks that get through, and not by those that fail: anyone can fail
// a handshake, and one leader's secret can be wrong while the others' is right. A refusal
// counts only if it names this process's instance, which a stranger cannot know.
type reach struct {
	self    store.Process
	changed wake.Broadcast
	stop    func()

	mu sync.Mutex
	// read is true once etcd has said which leaders there are. Those of release 1 are
	// passive: they make no checks, and call only when they have a query for the node.
	read, checkers, passive bool
	// vouchedUntil is when the checks that got through no longer count.
	vouchedUntil time.Time
	// accepted is true once any leader has got through, and refused while the last did not.
	accepted, refused bool
	// handshake is the last TLS error since a leader got through. It may be a stranger's.
	handshake error
}

// watchReach must be called before the process serves.
func watchReach(ctx context.Context, proc *process.Process) *reach {
	r := &reach{self: proc.Self}
	proc.Guard.OnMemberCall = r.noteCall
	proc.Direct.OnHandshakeError = r.noteHandshake
	life, cancel := context.WithCancel(context.WithoutCancel(ctx))
	var following sync.WaitGroup
	following.Go(func() { proc.Store.FollowLeaders(life, r.setLeaders) })
	r.stop = func() {
		cancel()
		following.Wait()
	}
	return r
}

// makesChecks is true of every release after the first.
func makesChecks(l store.Leader) bool { return len(l.Understands) > 0 }

func (r *reach) setLeaders(leaders []store.Leader) {
	r.mu.Lock()
	defer r.mu.Unlock()
	checkers := slices.ContainsFunc(leaders, makesChecks)
	if r.read && checkers && !r.checkers {
		r.vouchLocked(checkSlack) // The first leader needs a moment to come round.
	}
	r.read = true
	r.checkers = checkers
	r.passive = slices.ContainsFunc(leaders, func(l store.Leader) bool { return !makesChecks(l) })
	r.changed.Notify()
}

func (r *reach) noteCall(ctx context.Context, accepted bool) {
	if !slices.Contains(metadata.ValueFromIncomingContext(ctx, transport.InstanceHeader), r.self.Instance) {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.refused = !accepted
	if !accepted {
		return
	}
	r.accepted = true
	r.handshake = nil
	for _, value := range metadata.ValueFromIncomingContext(ctx, wire.NextCheckHeader) {
		if next, err := time.ParseDuration(value); err == nil {
			r.vouchLocked(2*next + checkSlack) // One check may be lost.
		}
	}
	r.changed.Notify()
}

func (r *reach) vouchLocked(d time.Duration) {
	if until := time.Now().Add(d); until.After(r.vouchedUntil) {
		r.vouchedUntil = until
	}
}

func (r *reach) noteHandshake(err error) {
	if errors.Is(err, io.EOF) { // A TCP probe closes its connection unused.
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.handshake = err
}

// await gives the leaders a moment for their first check, so that an agent is ready
// when Start returns. It returns the fault, if there still is one.
func (r *reach) await(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, firstCheckWait)
	defer cancel()
	r.changed.Await(ctx, func() bool {
		r.mu.Lock()
		defer r.mu.Unlock()
		return r.read && r.faultLocked() == nil
	})
	return r.fault()
}

// fault says why no leader can use the agent, if that is known.
func (r *reach) fault() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.faultLocked()
}

func (r *reach) faultLocked() error {
	switch {
	case time.Now().Before(r.vouchedUntil), r.passive && r.accepted:
		return nil
	case r.refused && (r.checkers || r.passive):
		return errRefusesLeaders
	case !r.checkers:
		return nil
	case r.handshake != nil:
		return fmt.Errorf("no leader gets through to the agent at %s, and its last TLS handshake failed (%s): "+
			"give both TLS, with certificates that the other's --tls-ca trusts; `slotd status` has the leaders' side",
			r.self.Address, text.Printable(r.handshake.Error()))
	}
	return fmt.Errorf("no leader gets through to the agent at %s: set --advertise to an address at which they reach it, "+
		"and use TLS on both or on neither; `slotd status` has the leaders' side", r.self.Address)
}
