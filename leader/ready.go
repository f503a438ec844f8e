package leader

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/slotd/slotd/internal/store"
	"github.com/slotd/slotd/internal/wake"
	"github.com/slotd/slotd/leader/internal/arbiter"
)

// ready returns why this leader can admit nothing, or nil.
func (l *Leader) ready() error {
	if l.tickets.isClosed() {
		return errors.New("the leader is stopping")
	}
	if why := l.noGrants(); why != "" {
		return errors.New(why)
	}
	return nil
}

// noGrants says why no arbiter grants this leader anything, or returns "".
func (l *Leader) noGrants() string {
	if !l.uplink.Ready() {
		return l.noArbiter()
	}
	return l.uplink.Stall()
}

// noArbiter says why no arbiter serves this leader. The deepest cause comes first.
func (l *Leader) noArbiter() string {
	elected, ownFailure, trouble := l.view.Now().Arbiter, l.arbiter.Failure(), l.proc.Store.Trouble()
	sessionFailure, distrust := l.uplink.Failure()
	vacant := elected.Term == 0 || elected.Instance == l.proc.Self.Instance
	switch {
	case store.OutOfSpace(ownFailure):
		return "etcd has reached its space quota and refuses writes: " + arbiter.SpaceCure
	case errors.Is(trouble, store.ErrOutOfReach):
		return fmt.Sprintf("etcd is out of reach, and there can be no arbiter without it: %v", trouble)
	case trouble != nil:
		return fmt.Sprintf("there can be no arbiter without etcd: %v", trouble)
	case !l.registration.Live():
		return "etcd does not list this leader: its name may have been taken, or its key deleted"
	case ownFailure != nil && (vacant || store.NewerFormat(ownFailure)):
		return fmt.Sprintf("this leader cannot be the arbiter, and no other is: %v", ownFailure)
	case elected.Term == 0:
		return "no arbiter is elected yet; if that lasts, check that etcd takes writes"
	case distrust:
		return fmt.Sprintf("the credentials of this leader and the arbiter %s do not match: %s", elected.Name, sessionFailure)
	case sessionFailure != "":
		return fmt.Sprintf("the arbiter %s at %s does not answer, or ends this leader's sessions: %s", elected.Name, elected.Address, sessionFailure)
	default:
		return fmt.Sprintf("the arbiter %s at %s does not answer, or cannot write to etcd", elected.Name, elected.Address)
	}
}

// noNodes says why queries that need slots cannot start, or returns "". The leader is
// ready all the same: out of its Service it could not renew, explain or give status.
func (l *Leader) noNodes() string {
	cluster := l.view.Now()
	why := cluster.NoNodes()
	if why == "" {
		return ""
	}
	for _, w := range cluster.Rules.Policy.Workloads {
		if settings := cluster.Router.Settings(w.Name); settings.SlotsPerNode > 0 && !settings.Bypass {
			return "no query that needs slots can start: " + why
		}
	}
	return ""
}

// standstillCheck is longer than a takeover, which is no standstill worth a warning.
const standstillCheck = 2 * time.Second

// logStandstills logs each cause that keeps queries from starting once it has been seen
// twice in a row, and the end of the last.
func (l *Leader) logStandstills(ctx context.Context) {
	var seen, logged string
	for wake.Sleep(ctx, standstillCheck) {
		cause := l.noGrants()
		if cause == "" {
			cause = l.noNodes()
		}
		switch {
		case cause == logged:
		case cause == "":
			l.proc.Log.Info("queries can start again")
			logged = ""
		case cause == seen || (seen != "" && logged == ""):
			l.proc.Log.Warn("queries cannot start", "cause", cause)
			logged = cause
		}
		seen = cause
	}
}
