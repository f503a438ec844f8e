package leader

import (
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
)

// metrics have no label whose values a caller could choose.
type metrics struct {
	waited  waitHistogram
	ended   endCounter
	refused *prometheus.CounterVec
	retries prometheus.Counter
}

func newMetrics(l *Leader) metrics {
	l.proc.Gauge("slotd_leader_tickets", "This leader's queued and running tickets.", func() (live float64) {
		l.tickets.locked(func() { live = float64(len(l.tickets.live)) })
		return live
	})
	waited := prometheus.NewHistogramVec(prometheus.HistogramOpts{
		Name: "slotd_leader_wait_seconds", Help: "Time from a query's arrival to its start.",
		Buckets: []float64{0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.25, 1, 2.5, 10, 30, 120, 600},
	}, []string{"workload"})
	ended := prometheus.NewCounterVec(prometheus.CounterOpts{
		Name: "slotd_leader_tickets_ended_total", Help: "Ended tickets, by their last state and error code.",
	}, []string{"workload", "state", "code"})
	series := &workloadSeries{view: l.view, vectors: []*prometheus.MetricVec{waited.MetricVec, ended.MetricVec}, used: map[string]bool{}}
	l.proc.Metrics.MustRegister(series)
	auto := promauto.With(l.proc.Metrics)
	return metrics{
		waited: waitHistogram{waited, series},
		ended:  endCounter{ended, series},
		refused: auto.NewCounterVec(prometheus.CounterOpts{
			Name: "slotd_leader_refused_total", Help: "Queries that were refused before they got a ticket, by error code.",
		}, []string{"code"}),
		retries: auto.NewCounter(prometheus.CounterOpts{
			Name: "slotd_leader_retries_total", Help: "Attempts that were rolled back because a node refused or did not answer.",
		}),
	}
}
