package scheduler

// tenant is an organization, or with a user, that user of it.
type tenant struct{ org, user string }

// quota counts one tenant's running queries in one workload. It exists only
// while a line or a running query refers to it, so idle tenants cost nothing.
type quota struct {
	tenant
	workload       *workload
	limit, running int
	refs           int
	gates          gates
}

func (q *quota) full() bool { return q.running >= q.limit }

// takeQuotas returns the quotas that bind a query of w, narrowest first. They
// must be given to returnQuotas in the end.
func (w *workload) takeQuotas(org, user string) []*quota {
	var quotas []*quota
	for ; w != nil; w = w.parent {
		if user != "" && w.MaxConcurrentQueriesPerUser > 0 {
			quotas = append(quotas, w.takeQuota(tenant{org, user}, w.MaxConcurrentQueriesPerUser))
		}
		if org != "" && w.MaxConcurrentQueriesPerOrg > 0 {
			quotas = append(quotas, w.takeQuota(tenant{org: org}, w.MaxConcurrentQueriesPerOrg))
		}
	}
	return quotas
}

func (w *workload) takeQuota(who tenant, limit int) *quota {
	q := w.quotas[who]
	if q == nil {
		q = &quota{tenant: who, workload: w, limit: limit}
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

func (q *quota) gateFor(leaf *workload) *gate { return q.gates.of(leaf, q) }

func (q *quota) admits(*ticket) bool { return !q.full() }
