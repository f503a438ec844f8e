package store

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"

	"github.com/slotd/slotd/internal/wake"
)

const (
	// stalledAfter is how long a member that answers pings may take over a read
	// before the others are asked. Its disk may have stopped.
	stalledAfter = 3 * time.Second
	// outageAfter is how long an inspection lasts before it counts as trouble.
	outageAfter = time.Second
)

// inspection is one search for a member that serves: one that answers a read,
// which takes a leader and a quorum. The member in use is asked first, and the
// others only once it is in doubt. So an etcd that is merely slow gets little more work.
type inspection struct {
	*link
	from  position
	found chan finding

	mu sync.Mutex
	// failures has each member's latest, and down those whose connection has failed.
	failures map[*member]error
	down     map[*member]bool
	// tokenDropped is true if calls in flight may be stuck on their token.
	tokenDropped bool
}

// finding is a member that serves. The header is nil if it refuses this user.
type finding struct {
	member *member
	header *pb.ResponseHeader
}

func (l *link) inspectOnDemand() {
	for {
		select {
		case <-l.doubt:
		case <-l.life.Done():
			return
		}
		i := &inspection{link: l, from: l.position(), found: make(chan finding, len(l.members)), failures: map[*member]error{}, down: map[*member]bool{}}
		found, ok := i.search(l.life)
		if !ok {
			return
		}
		i.settle(found)
		l.doubt.Lower()
		l.inspected.Notify()
		wake.Sleep(l.life, l.probePause/2)
	}
}

// search lasts until a member serves or ctx ends, and reports the trouble meanwhile.
func (i *inspection) search(ctx context.Context) (finding, bool) {
	var asking sync.WaitGroup
	defer asking.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	current := i.from.route.member
	asking.Go(func() { i.ask(ctx, current) })
	asking.Go(func() {
		if !i.awaitDoubt(ctx, current) {
			return
		}
		// One at a time and in any order, which spreads the processes that move and
		// spares most of them a second connection.
		for _, at := range rand.Perm(len(i.members)) {
			other := i.members[at]
			if other == current {
				continue
			}
			asking.Go(func() { i.ask(ctx, other) })
			if !wake.Sleep(ctx, i.probePause) {
				return
			}
			asking.Go(func() { i.awaitDoubt(ctx, other) }) // A read that hangs does not say why.
		}
	})
	reports := time.NewTicker(outageAfter)
	defer reports.Stop()
	for {
		select {
		case found := <-i.found:
			return found, true
		case <-reports.C:
			i.report()
		case <-ctx.Done():
			return finding{}, false
		}
	}
}

// awaitDoubt returns true once m is down, silent, without a leader or stalled, and
// records which.
func (i *inspection) awaitDoubt(ctx context.Context, m *member) bool {
	for began := time.Now(); time.Since(began) < stalledAfter; {
		if err := m.ping(ctx); err != nil {
			i.failed(ctx, m, err)
			break
		}
		if !wake.Sleep(ctx, 2*i.probePause) {
			break
		}
	}
	return ctx.Err() == nil
}

// ask reads from m until that works, and hands in the finding.
func (i *inspection) ask(ctx context.Context, m *member) {
	for more := true; more; more = wake.Sleep(ctx, i.probePause) {
		header, err := i.probe(ctx, m)
		if err == nil || isFinal(err) {
			if m == i.from.route.member || i.isDown(i.from.route.member) || wake.Sleep(ctx, i.headStart) {
				i.found <- finding{m, header}
			}
			return
		}
		i.failed(ctx, m, err)
	}
}

func (i *inspection) probe(ctx context.Context, m *member) (header *pb.ResponseHeader, _ error) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	if i.login.dropIfFromTheFuture(ctx, m, i.probeKey) {
		i.mu.Lock()
		i.tokenDropped = true
		i.mu.Unlock()
	}
	err := i.login.send(ctx, m, func(ctx context.Context) error {
		reply, err := m.kv.Range(ctx, i.probeQuery())
		header = reply.GetHeader()
		return err
	})
	if err != nil && expired(ctx) {
		return nil, errSilent
	}
	return header, err
}

func (i *inspection) failed(ctx context.Context, m *member, err error) {
	if ctx.Err() != nil {
		return
	}
	i.mu.Lock()
	defer i.mu.Unlock()
	i.failures[m] = err
	_, answered := errors.AsType[rpctypes.EtcdError](err)
	if answered || errors.Is(err, errSilent) || i.down[m] {
		return
	}
	i.down[m] = true
	// A restore takes all members down. It need not show in the revision, which
	// other processes may have raised again by the time that this one looks.
	if len(i.down) == len(i.members) {
		i.interrupted.Notify()
	}
}

func (i *inspection) isDown(m *member) bool {
	i.mu.Lock()
	defer i.mu.Unlock()
	return i.down[m]
}

func (i *inspection) report() {
	i.mu.Lock()
	defer i.mu.Unlock()
	var reasons []string
	leaderless := false
	for _, m := range i.members {
		if err := i.failures[m]; err != nil {
			leaderless = leaderless || errors.Is(err, rpctypes.ErrNoLeader)
			reasons = append(reasons, m.address+": "+describe(err))
		}
	}
	i.trouble.beginOutage(leaderless, slices.Compact(reasons))
}

// settle acts on the finding. All that search started has ended.
func (i *inspection) settle(found finding) {
	if found.header != nil {
		i.observe(i.from, found.header)
	}
	left := i.from.route.member
	if found.member != left || len(i.down) == len(i.members) || i.tokenDropped {
		i.reroute(found.member)
	}
	if found.member.address != left.address {
		reason := errSilent
		if err := i.failures[left]; err != nil {
			reason = err
		}
		i.log.Info("turned to another member of etcd", "member", found.member.address, "from", left.address, "reason", describe(reason))
	}
	i.trouble.endOutage()
}
