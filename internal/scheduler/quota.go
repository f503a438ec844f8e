package scheduler

import (
	"cmp"
	"fmt"

	"github.com/slotd/slotd/pkg/policy"
)

// tenant is an organization, or with a user, that user of it.
type tenant struct{ org, user string }

func (t tenant) String() string {
	if t.user != "" {
		return fmt.Sprintf("user %q", t.user)
	}
	return fmt.Sprintf("organization %q", t.org)
}

// quota counts one tenant's queries in one workload. It exists only while a line
// or a running query refers to it, so idle tenants cost nothing.
type quota struct {
	tenant
	workload *workload
	// A limit of 0 is none.
	running, maxRunning int
	waiting, maxWaiting int
	// claimed is the places kept for lines with a claim. Otherwise a later query
	// could take the last, and leave the claimed slots idle.
	claimed int
	refs    int
	gates   gates
	// suspended is the organization in each fair queue where it waits for this quota.
	suspended []*actor
}

func (q *quota) full() bool { return q.maxRunning > 0 && q.running >= q.maxRunning }

func (q *quota) admits(l *line) bool {
	return !q.full() && (q.maxRunning == 0 || l.claim != nil || q.running+q.claimed < q.maxRunning)
}

func (q *quota) wake() {
	q.gates.wake()
	for _, org := range q.suspended {
		org.suspend(false)
	}
	q.suspended = nil
}

func (q *quota) reason() string {
	kept := ""
	if !q.full() {
		kept = fmt.Sprintf(", and %d about to", q.claimed)
	}
	return fmt.Sprintf("%v is at its limit in %s: %d of %d queries running%s", q.tenant, q.workload.Name, q.running, q.maxRunning, kept)
}

// takeQuotas returns the quotas that bind a query of w, narrowest first. They
// must be given to returnQuotas in the end.
func (w *workload) takeQuotas(org, user string) (quotas []*quota) {
	for ; w != nil; w = w.parent {
		limits := w.limitsOf(org)
		if user != "" && limits.MaxConcurrentQueriesPerUser > 0 {
			quotas = append(quotas, w.takeQuota(tenant{org, user}, limits.MaxConcurrentQueriesPerUser, 0))
		}
		if org != "" && limits.MaxConcurrentQueriesPerOrg+limits.MaxWaitingQueriesPerOrg > 0 {
			quotas = append(quotas, w.takeQuota(tenant{org: org}, limits.MaxConcurrentQueriesPerOrg, limits.MaxWaitingQueriesPerOrg))
		}
	}
	return quotas
}

func (w *workload) takeQuota(who tenant, maxRunning, maxWaiting int) *quota {
	q := w.quotas[who]
	if q == nil {
		q = &quota{tenant: who, workload: w, maxRunning: maxRunning, maxWaiting: maxWaiting}
		w.quotas[who] = q
	}
	q.refs++
	return q
}

func returnQuotas(quotas []*quota) {
	for _, q := range quotas {
		if q.refs--; q.refs == 0 {
			delete(q.workload.quotas, q.tenant)
		}
	}
}

func (l *line) rejectsAt(q *quota) bool {
	return q.user != "" && l.leaf.OnUserLimit == policy.UserRejected
}

// fullQuota returns a quota that the line has to wait for.
func (l *line) fullQuota() *quota {
	for _, q := range l.quotas {
		if !q.admits(l) && !l.rejectsAt(q) {
			return q
		}
	}
	return nil
}

// userRefusal is asked when a query arrives, and again when its turn comes.
func (l *line) userRefusal() *RefusalError {
	for _, q := range l.quotas {
		if q.full() && l.rejectsAt(q) {
			return &RefusalError{CodeUserLimit, q.reason() + "; try again when one has ended"}
		}
	}
	return nil
}

// queueRefusal says why the queue has no room for one more of the line's waiters.
func (l *line) queueRefusal() *RefusalError {
	for _, q := range l.quotas {
		if q.maxWaiting > 0 && q.waiting >= q.maxWaiting {
			return &RefusalError{CodeQueueFull, fmt.Sprintf("%v has %d queries waiting in %s, which is its max_waiting_queries_per_org; try again later",
				q.tenant, q.waiting, q.workload.Name)}
		}
	}
	for w := l.leaf; w != nil; w = w.parent {
		if w.MaxWaitingQueries > 0 && w.counted >= w.MaxWaitingQueries {
			return &RefusalError{CodeQueueFull, fmt.Sprintf("%s has %d queries waiting, which is its max_waiting_queries; try again later", w.Name, w.counted)}
		}
	}
	return nil
}

// sameQueueLimits reports whether a change of policy leaves the limits on an
// organization's waiters in a leaf as they were.
func sameQueueLimits(old, now *workload, org string) bool {
	for ; old != nil && now != nil; old, now = old.parent, now.parent {
		if old.MaxWaitingQueries != now.MaxWaitingQueries || old.limitsOf(org).MaxWaitingQueriesPerOrg != now.limitsOf(org).MaxWaitingQueriesPerOrg {
			return false
		}
	}
	return old == now
}

func (w *workload) limitsOf(org string) *policy.Workload { return cmp.Or(w.orgs[org], &w.Workload) }

// count adds a waiter to the counts that queueRefusal goes by, or takes it off.
func (t *ticket) count(sign int) {
	t.counted = sign > 0
	for _, q := range t.line.quotas {
		q.waiting += sign
	}
	for w := t.line.leaf; w != nil; w = w.parent {
		w.counted += sign
	}
}
