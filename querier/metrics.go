package querier

import (
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/slotd/slotd/internal/agentcall"
	"github.com/slotd/slotd/internal/apijson"
	"github.com/slotd/slotd/internal/process"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
	"github.com/slotd/slotd/reservation"
)

type metrics struct {
	reserves map[apiv1.AgentResult]prometheus.Counter
	expired  *prometheus.CounterVec
}

// newMetrics reads its gauges from the ledger at each scrape, so they cannot
// drift from it.
func newMetrics(n *node, proc *process.Process) metrics {
	gauge := func(name, help string, read func() float64) {
		proc.Gauge("slotd_agent_"+name, help, func() (value float64) {
			n.do(func(time.Time) { value = read() })
			return value
		})
	}
	gauge("slots", "The node's slots.", func() float64 { return float64(n.slots.Total()) })
	gauge("slots_used", "Slots that are reserved or running.", func() float64 { return float64(n.slots.Used()) })
	gauge("reservations", "Reservations in any state.", func() float64 { return float64(len(n.held)) })
	gauge("cpu_cores", "The node's CPU cores.", func() float64 { return n.resources.CPUCores })
	gauge("memory_bytes", "The node's memory.", func() float64 { return float64(n.resources.MemoryBytes) })

	proc.Metrics.MustRegister(useMetrics{n.governor})
	auto := promauto.With(proc.Metrics)
	reserves := auto.NewCounterVec(prometheus.CounterOpts{
		Name: "slotd_agent_reserves_total", Help: "Calls to reserve, by result.",
	}, []string{"result"})
	m := metrics{
		reserves: map[apiv1.AgentResult]prometheus.Counter{},
		expired: auto.NewCounterVec(prometheus.CounterOpts{
			Name: "slotd_agent_expired_total", Help: "Reservations that ended with their TTL or lease, by the state they were in.",
		}, []string{"state"}),
	}
	for _, err := range []error{nil, reservation.ErrFull, reservation.ErrStale, reservation.ErrInvalid, agentcall.ErrDraining, ErrStopped} {
		m.reserves[agentcall.Result(err)] = reserves.WithLabelValues(apijson.Word(agentcall.Result(err)))
	}
	m.expired.WithLabelValues(string(reservation.Reserved))
	m.expired.WithLabelValues(string(reservation.Running))
	return m
}
