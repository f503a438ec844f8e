package leader

import (
	"strings"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/slotd/slotd/internal/trace"
)

func (l *Leader) startRecording(path string) (err error) {
	if path == "" {
		return nil
	}
	if l.recorder, err = trace.Record(path, l.proc.Log); err != nil {
		return err
	}
	l.stops = append(l.stops, l.recorder.Close)
	return l.proc.Metrics.Register(prometheus.NewCounterFunc(prometheus.CounterOpts{
		Name: "slotd_leader_unrecorded_total", Help: "Tickets left out of the trace, because its file is slow or full.",
	}, func() float64 { return float64(l.recorder.Dropped()) }))
}

// record adds an ended ticket to the trace, as it was asked for: another policy may
// classify it otherwise. An adopted one has no request.
func (l *Leader) record(t *Ticket) {
	req := t.request
	if l.recorder == nil || req == nil {
		return
	}
	q := trace.Query{
		Duration: -1, ScanBytes: req.GetScanBytes(), Org: req.GetOrg(), User: req.GetUser(), Actor: strings.Join(t.seat.Actor, "|"),
		Stream: req.GetStream(), StreamType: req.GetStreamType(), Kind: req.GetKind(), Workload: req.GetWorkload(),
	}
	t.locked(func() {
		if !t.started.IsZero() && !t.ending.moved {
			q.Duration = t.ended.Sub(t.started)
		}
	})
	l.recorder.Add(t.created, q)
}
