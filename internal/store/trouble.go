package store

import (
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"google.golang.org/grpc/status"
)

// operation is a sort of call. etcd may refuse one sort and serve the others.
type operation int

const (
	reading operation = iota
	writing
	granting
	// other is for calls whose success says nothing of a refusal.
	other
)

// refusalStands is how long a refusal counts if no call of its sort follows. Those
// who need what was refused try again well within it.
const refusalStands = 2 * time.Second

// ErrOutOfReach is the trouble of an etcd of which no member answers.
var ErrOutOfReach = errors.New("cannot reach etcd")

// Trouble returns nil while etcd serves this process, and otherwise the cause with
// its cure. It does not ask etcd, and lags it by a second or two.
func (s *Store) Trouble() error { return s.kv.troubled() }

func (e *etcdKV) troubled() error { return e.trouble.current() }

func (m *Memory) troubled() error { return nil }

// cause is one reason for trouble. Its kind stays the same while its details change.
type cause struct {
	kind string
	err  error
}

// troubles keeps why etcd does not serve, and logs each cause's beginning and end.
type troubles struct {
	where string
	log   *slog.Logger

	mu sync.Mutex
	// outage lasts until a member serves. It hides a refusal.
	outage, refusal cause
	refused         operation
	refusedAt       time.Time
	logged          string
}

func (t *troubles) current() error {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.causeLocked().err
}

func (t *troubles) causeLocked() cause {
	if t.outage.err != nil {
		return t.outage
	}
	return t.refusal
}

func (t *troubles) logLocked() {
	now := t.causeLocked()
	switch {
	case now.kind == t.logged:
	case now.err == nil:
		t.log.Info("etcd serves this process again", "after", t.logged)
	default:
		t.log.Warn("etcd does not serve this process", "cause", now.kind, "error", now.err)
	}
	t.logged = now.kind
}

// beginOutage takes what is wrong with each member, as far as that is known.
func (t *troubles) beginOutage(leaderless bool, reasons []string) {
	details := strings.Join(reasons, "; ")
	t.mu.Lock()
	defer t.mu.Unlock()
	defer t.logLocked()
	switch {
	case leaderless:
		t.outage = cause{"no quorum", fmt.Errorf("etcd at %s has no quorum (%s): start enough of its members, and check that they reach each other", t.where, details)}
	case len(reasons) > 0:
		t.outage = cause{"out of reach", fmt.Errorf("%w at %s (%s): check that it runs, "+
			"correct the endpoints and TLS files, or start one with `slotd etcd`", ErrOutOfReach, t.where, details)}
	default:
		t.outage = t.slow()
	}
}

func (t *troubles) slow() cause {
	return cause{"too slow", fmt.Errorf("etcd at %s runs but does not answer in time: unless it is electing a leader, "+
		"look at its disk, its CPU and the links between its members", t.where)}
}

func (t *troubles) endOutage() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.outage = cause{}
	t.logLocked()
}

// answered takes etcd's verdict on a call, and returns it with its cure.
func (t *troubles) answered(op operation, verdict error) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	defer t.logLocked()
	if refusal := t.explain(verdict); refusal.err != nil {
		t.refuseLocked(op, refusal)
		return refusal.err
	}
	if t.refusal.err != nil && ((op == t.refused && op != other) || time.Since(t.refusedAt) > refusalStands) {
		t.refusal = cause{}
	}
	return verdict
}

// unanswered takes why a call's context ended, and adds what is known of the cause.
func (t *troubles) unanswered(op operation, ended error) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	switch {
	case t.outage.err != nil:
		return fmt.Errorf("%w: %w", ended, t.outage.err)
	case errors.Is(ended, errTimeout):
		t.refuseLocked(op, t.slow())
		t.logLocked()
	}
	return ended
}

func (t *troubles) refuseLocked(op operation, refusal cause) {
	t.refusal = refusal
	t.refused = op
	t.refusedAt = time.Now()
}

// explain returns no cause for a verdict that concerns only its own request.
func (t *troubles) explain(verdict error) cause {
	switch {
	case verdict == nil:
	case errors.Is(verdict, rpctypes.ErrAuthFailed) || needsLogin(verdict):
		return cause{"login refused", fmt.Errorf("etcd at %s refuses this user (%w): give --etcd-user and its password, for a user who may read and write /slotd/", t.where, verdict)}
	case errors.Is(verdict, rpctypes.ErrPermissionDenied):
		return cause{"permission denied", fmt.Errorf("etcd at %s refuses this user (%w): grant a role of the user readwrite on the prefix /slotd/", t.where, verdict)}
	case errors.Is(verdict, rpctypes.ErrNoSpace):
		return cause{"full", fmt.Errorf("etcd has reached its space quota and refuses writes (%w): turn on its auto-compaction; docs/operations.md says how to free the space", verdict)}
	case errors.Is(verdict, rpctypes.ErrCorrupt):
		return cause{"corrupt", fmt.Errorf("etcd has found its data corrupt (%w): replace the member that `etcdctl alarm list` names, or restore a backup", verdict)}
	}
	return cause{}
}

// describe returns an error's text without the wrapping that gRPC gives it.
func describe(err error) string {
	text := status.Convert(err).Message()
	if inner, wrapped := strings.CutPrefix(text, `connection error: desc = "`); wrapped {
		text = strings.TrimSuffix(inner, `"`)
	}
	return strings.TrimPrefix(strings.TrimPrefix(text, "transport: "), "Error while dialing: ")
}
