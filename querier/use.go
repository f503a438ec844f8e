package querier

import (
	"context"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"google.golang.org/protobuf/proto"

	"github.com/slotd/slotd/internal/apijson"
	"github.com/slotd/slotd/internal/text"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
	"github.com/slotd/slotd/querier/internal/governor"
)

// maxUseBytes bounds the rows of one answer, of which there is one for each resource and
// workload. A leader puts those of 16 nodes in one message.
const maxUseBytes = 3 << 20

// unitOf returns the unit in which costs are shown, and how many of the scheduler's that is.
func unitOf(use governor.Use) (name string, size float64) {
	if use.CPU {
		return "cpu_seconds", float64(time.Second)
	}
	return "bytes", 1
}

func (s *scheduling) GetResourceUse(context.Context, *apiv1.GetResourceUseRequest) (*apiv1.ResourceUses, error) {
	uses, paths := &apiv1.ResourceUses{}, map[string]string{}
	all, bytes := s.node.governor.Uses(), 0
	for i, use := range all {
		w := use.Settings
		paths[w.Name] = text.JoinPath(paths[w.Parent], w.Name)
		unit, size := unitOf(use)
		row := &apiv1.ResourceUse{
			Node: s.name, Resource: use.Resource, Path: paths[w.Name], Workload: w.Name, Priority: int64(w.Priority), Weight: w.Weight, Unit: unit,
			InFlight: int32(use.InFlight), MaxInFlight: int32(use.MaxInFlight), Queued: int32(use.Queued), Granted: use.Totals.Granted,
			Used: float64(use.Totals.Used) / size, MaxPerSecond: use.Rate / size, Tokens: use.Tokens / size, WaitedSeconds: use.Totals.Waited.Seconds(),
		}
		if !use.CPU {
			row.BytesInFlight, row.MaxBytesInFlight = use.Cost, use.MaxCost
		}
		bytes += proto.Size(row)
		if bytes > maxUseBytes {
			uses.Omitted = new(int32(len(all) - i))
			break
		}
		uses.Resources = append(uses.Resources, row)
	}
	return uses, nil
}

func (s *scheduling) serveUse(w http.ResponseWriter, r *http.Request) {
	uses, _ := s.GetResourceUse(r.Context(), nil)
	apijson.Write(w, http.StatusOK, uses)
}

var (
	inFlightMetric = useMetric("in_flight", "Threads with a slot, or requests under way, of a workload and all below it.")
	queuedMetric   = useMetric("queued", "Waiting threads or requests of a workload and all below it.")
	grantedMetric  = useMetric("granted_total", "Grants to the workload itself.")
	waitedMetric   = useMetric("wait_seconds_total", "Time that the workload's own grants were waited for.")
	bytesMetric    = useMetric("bytes_total", "Bytes that the workload itself has moved.")
	cpuMetric      = useMetric("cpu_seconds_total", "CPU time that the workload itself has used.")
)

func useMetric(name, help string) *prometheus.Desc {
	return prometheus.NewDesc("slotd_agent_resource_"+name, help, []string{"resource", "workload"}, nil)
}

// useMetrics are read from the governor at each scrape.
type useMetrics struct{ governor *governor.Governor }

func (useMetrics) Describe(descs chan<- *prometheus.Desc) {
	for _, desc := range []*prometheus.Desc{inFlightMetric, queuedMetric, grantedMetric, waitedMetric, bytesMetric, cpuMetric} {
		descs <- desc
	}
}

func (m useMetrics) Collect(out chan<- prometheus.Metric) {
	for _, use := range m.governor.Uses() {
		report := func(desc *prometheus.Desc, kind prometheus.ValueType, value float64) {
			out <- prometheus.MustNewConstMetric(desc, kind, value, use.Resource, use.Settings.Name)
		}
		report(inFlightMetric, prometheus.GaugeValue, float64(use.InFlight))
		report(queuedMetric, prometheus.GaugeValue, float64(use.Queued))
		report(grantedMetric, prometheus.CounterValue, float64(use.Own.Granted))
		report(waitedMetric, prometheus.CounterValue, use.Own.Waited.Seconds())
		if use.CPU {
			report(cpuMetric, prometheus.CounterValue, time.Duration(use.Own.Used).Seconds())
		} else {
			report(bytesMetric, prometheus.CounterValue, float64(use.Own.Used))
		}
	}
}
