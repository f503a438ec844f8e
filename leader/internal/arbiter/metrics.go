package arbiter

import (
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/slotd/slotd/internal/process"
	"github.com/slotd/slotd/leader/internal/view"
)

type metrics struct {
	elections                   prometheus.Counter
	commitSeconds, commitWrites prometheus.Histogram
}

func newMetrics(a *Arbiter) metrics {
	a.proc.Gauge("slotd_arbiter", "1 on the leader that is the arbiter.", func() float64 { return process.Truth(a.current.Load() != nil) })
	a.proc.Metrics.MustRegister(usage{a})
	auto := promauto.With(a.proc.Metrics)
	return metrics{
		elections: auto.NewCounter(prometheus.CounterOpts{Name: "slotd_arbiter_elections_total", Help: "Elections that this leader won."}),
		commitSeconds: auto.NewHistogram(prometheus.HistogramOpts{
			Name: "slotd_arbiter_commit_seconds", Help: "Time to write one batch to etcd.", Buckets: prometheus.ExponentialBuckets(0.00025, 2, 14),
		}),
		commitWrites: auto.NewHistogram(prometheus.HistogramOpts{
			Name: "slotd_arbiter_commit_writes", Help: "Keys put or deleted in one batch.", Buckets: prometheus.ExponentialBuckets(1, 2, 8),
		}),
	}
}

var (
	clusterNodes      = prometheus.NewDesc("slotd_cluster_nodes", "Registered nodes, by state.", []string{"state"}, nil)
	clusterSlots      = prometheus.NewDesc("slotd_cluster_slots", "Slots of the nodes that are ready.", nil, nil)
	clusterSlotsUsed  = prometheus.NewDesc("slotd_cluster_slots_used", "Slots that are granted.", nil, nil)
	clusterOverdraft  = prometheus.NewDesc("slotd_cluster_slots_overdraft", "Slots held beyond their lanes' totals.", nil, nil)
	policyVersion     = prometheus.NewDesc("slotd_policy_version", "The version of the policy in force.", nil, nil)
	etcdInUse         = prometheus.NewDesc("slotd_etcd_in_use_bytes", "The part of etcd's database that is in use.", nil, nil)
	etcdQuota         = prometheus.NewDesc("slotd_etcd_quota_bytes", "The size at which etcd refuses writes.", nil, nil)
	workloadRunning   = workloadDesc("running", "Granted queries")
	workloadQueued    = workloadDesc("queued", "Waiting queries")
	workloadSlotsUsed = workloadDesc("slots_used", "Granted slots")
	workloadSlotLimit = workloadDesc("slot_limit", "The slot budget")
)

func workloadDesc(name, what string) *prometheus.Desc {
	return prometheus.NewDesc("slotd_workload_"+name, what+" of a workload and all below it.", []string{"workload"}, nil)
}

// usage reports the cluster's figures on the arbiter only, so that a sum over
// all leaders counts them once. They are read at each scrape and cannot drift.
type usage struct{ arbiter *Arbiter }

func (usage) Describe(descs chan<- *prometheus.Desc) {
	for _, desc := range []*prometheus.Desc{
		clusterNodes, clusterSlots, clusterSlotsUsed, clusterOverdraft, policyVersion, etcdInUse, etcdQuota,
		workloadRunning, workloadQueued, workloadSlotsUsed, workloadSlotLimit,
	} {
		descs <- desc
	}
}

func (u usage) Collect(out chan<- prometheus.Metric) {
	t := u.arbiter.current.Load()
	if t == nil {
		return
	}
	gauge := func(desc *prometheus.Desc, value int64, labels ...string) {
		out <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, float64(value), labels...)
	}
	s, states := t.status(), map[string]int64{}
	for _, state := range view.NodeStates() {
		states[string(state)] = 0
	}
	var overdraft int64
	for _, n := range s.GetNodes() {
		states[n.GetState()]++
		overdraft += int64(n.GetOverdraft())
	}
	var space spaceWatch
	t.step(func(time.Time) { space = t.space })
	if space.known {
		gauge(etcdInUse, space.latest.InUse)
	}
	gauge(etcdQuota, space.quota())
	gauge(clusterOverdraft, overdraft)
	gauge(policyVersion, s.GetPolicyVersion())
	for state, count := range states {
		gauge(clusterNodes, count, state)
	}
	gauge(clusterSlots, s.GetSlotsTotal())
	gauge(clusterSlotsUsed, s.GetSlotsUsed())
	for _, w := range s.GetWorkloads() {
		gauge(workloadRunning, int64(w.GetRunning()), w.GetName())
		gauge(workloadQueued, int64(w.GetQueued()), w.GetName())
		gauge(workloadSlotsUsed, w.GetSlotsUsed(), w.GetName())
		gauge(workloadSlotLimit, w.GetSlotLimit(), w.GetName())
	}
}
