package store

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/slotd/slotd/internal/wake"
)

// RegistrationTTL is how long etcd lists a process that has died.
const RegistrationTTL = 5 * time.Second

// Registration keeps a process listed in etcd. It puts the key back after an
// outage, or when someone deletes it.
type Registration struct {
	store   *Store
	key     string
	self    Process
	value   atomic.Pointer[[]byte]
	updated wake.Signal

	live atomic.Bool
	stop func()
}

// NameTakenError says that another live process has the name.
type NameTakenError struct{ Holder Process }

func (e *NameTakenError) Error() string {
	return fmt.Sprintf("the name %q is in use by a live process at %s: give each agent and each leader its own name",
		e.Holder.Name, e.Holder.Address)
}

// RegisterNode lists an agent.
func (s *Store) RegisterNode(ctx context.Context, n Node) (*Registration, error) {
	return s.register(ctx, nodesDir, n.Process, &n)
}

// RegisterLeader lists a leader.
func (s *Store) RegisterLeader(ctx context.Context, l Leader) (*Registration, error) {
	return s.register(ctx, leadersDir, l.Process, &l)
}

func (s *Store) register(ctx context.Context, dir string, self Process, full record) (*Registration, error) {
	value, err := encode(full)
	if err != nil {
		return nil, err
	}
	r := &Registration{store: s, key: s.prefix + dir + self.Name, self: self, updated: wake.NewSignal()}
	r.value.Store(&value)
	held, err := r.first(ctx)
	if err != nil {
		return nil, err
	}
	r.live.Store(true)
	background, cancel := context.WithCancel(context.WithoutCancel(ctx))
	var running sync.WaitGroup
	running.Go(func() { r.keep(background, held) })
	r.stop = func() { cancel(); running.Wait() }
	return r, nil
}

// Live reports whether etcd lists the process, as far as it can tell.
func (r *Registration) Live() bool { return r.live.Load() }

// Close takes the process off the list.
func (r *Registration) Close() { r.stop() }

// first waits for the lease of a dead predecessor to pass. One at this very
// address is known to be dead, since the address is ours now.
func (r *Registration) first(ctx context.Context) (lease, error) {
	// An etcd that has just restarted adds its election timeout to every lease.
	giveUp := time.Now().Add(RegistrationTTL + 3*time.Second)
	for said := false; ; said = true {
		held, holder, err := r.acquire(ctx, func(p Process) bool { return p.Address == r.self.Address })
		switch {
		case errors.Is(err, errUnknownOutcome) && time.Now().Before(giveUp):
			// That write's lease is revoked, so the next try cannot be undone by it.
		case err != nil:
			return lease{}, fmt.Errorf("cannot register in etcd: %w", err)
		case holder == nil:
			return held, nil
		case time.Now().After(giveUp):
			return lease{}, &NameTakenError{*holder}
		case !said:
			r.store.log.Info("the name is taken; waiting to see whether its holder is dead", "holder", holder.Address)
		}
		if !wake.Sleep(ctx, retryPause) {
			return lease{}, context.Cause(ctx)
		}
	}
}

// acquire writes the key under a new lease, unless another process holds it
// that mayReplace does not allow to be replaced.
func (r *Registration) acquire(ctx context.Context, mayReplace func(Process) bool) (_ lease, holder *Process, _ error) {
	kv := r.store.kv
	found, err := kv.list(ctx, span(r.key))
	if err != nil {
		return lease{}, nil, err
	}
	current := append(found, pair{})[0]
	for {
		var other Process
		if decode(current.value, &other) == nil && other.Instance != r.self.Instance && !mayReplace(other) {
			return lease{}, &other, nil
		}
		held, err := kv.lease(ctx, RegistrationTTL)
		if err != nil {
			return lease{}, nil, err
		}
		result, err := kv.txn(ctx, guard{key: r.key, revision: current.created}, write{r.key, *r.value.Load(), held.id})
		if result.applied {
			return held, nil, nil
		}
		if held.revoke(); err != nil {
			return lease{}, nil, err
		}
		current = result.found
	}
}

func (r *Registration) keep(ctx context.Context, held lease) {
	for {
		r.hold(ctx, held)
		r.live.Store(false)
		if ctx.Err() != nil {
			held.revoke()
			return
		}
		r.store.log.Warn("no longer registered in etcd: it is out of reach, or the key was changed; trying again", "key", r.key)
		next, ok := r.reacquire(ctx)
		// The old lease goes last, so that a key which etcd still has moves to
		// the new one without a gap.
		if held.revoke(); !ok {
			return
		}
		held = next
		r.live.Store(true)
		r.store.log.Info("registered in etcd again", "key", r.key)
	}
}

// hold writes updates for as long as the key is this process's.
func (r *Registration) hold(ctx context.Context, held lease) {
	ctx, cancel := context.WithCancel(ctx)
	var updating sync.WaitGroup
	defer updating.Wait()
	defer cancel()
	var created atomic.Int64
	updating.Go(func() {
		for {
			select {
			case <-ctx.Done():
				return
			case <-r.updated:
				if created.Load() == 0 {
					continue // The first sight of the key raises it again.
				}
				if _, err := r.store.kv.txn(ctx, guard{key: r.key, revision: created.Load()}, write{r.key, *r.value.Load(), held.id}); err != nil {
					cancel()
				}
			}
		}
	})
	r.store.hold(ctx, held, r.key, func(p pair) bool {
		if created.Store(p.created); p.lease == held.id && !bytes.Equal(p.value, *r.value.Load()) {
			r.updated.Raise()
		}
		return p.lease == held.id
	})
}

// UpdateNode changes what etcd says of the agent, as soon as it can.
func (r *Registration) UpdateNode(n Node) {
	if value, err := encode(&n); err == nil {
		r.value.Store(&value)
		r.updated.Raise()
	}
}

func (r *Registration) reacquire(ctx context.Context) (lease, bool) {
	for said := false; wake.Sleep(ctx, retryPause); {
		held, holder, err := r.acquire(ctx, func(Process) bool { return false })
		if err == nil && holder == nil {
			return held, true
		}
		if holder != nil && !said {
			r.store.log.Error("cannot register in etcd", "error", &NameTakenError{*holder})
			said = true
		}
	}
	return lease{}, false
}

// hold returns when the lease is lost, the key is gone or no longer ours, or
// ctx ends.
func (s *Store) hold(ctx context.Context, held lease, key string, ours func(pair) bool) {
	ctx, cancel := context.WithCancel(ctx)
	var following sync.WaitGroup
	defer following.Wait()
	defer cancel()
	following.Go(func() {
		s.kv.follow(ctx, span(key), func(changes []pair, reset bool) {
			if len(changes) > 0 && !ours(changes[len(changes)-1]) || len(changes) == 0 && reset {
				cancel()
			}
		})
	})
	select {
	case <-held.lost:
	case <-ctx.Done():
	}
}
