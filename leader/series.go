package leader

import (
	"sync"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/slotd/slotd/leader/internal/view"
)

// workloadSeries collects the metrics that have a workload label, and deletes the series
// of workloads that the policy lacks. A ticket can end long after its workload was
// dropped, so that is done at every scrape. In case nobody scrapes, it is also done
// at the first use after each change of policy.
type workloadSeries struct {
	view    *view.View
	vectors []*prometheus.MetricVec

	mu sync.RWMutex
	// used has every workload with a series, and prunedFor the policy of the last pruning.
	used      map[string]bool
	prunedFor *view.Rules
}

// note must follow the making of a series, or a pruning between the two would lose track of it.
func (s *workloadSeries) note(workload string) {
	s.mu.RLock()
	known := s.used[workload] && s.prunedFor == s.view.Now().Rules
	s.mu.RUnlock()
	if known {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.used[workload] = true
	if s.prunedFor != s.view.Now().Rules {
		s.pruneLocked()
	}
}

func (s *workloadSeries) pruneLocked() {
	cluster := s.view.Now()
	s.prunedFor = cluster.Rules
	for workload := range s.used {
		if cluster.Router.Has(workload) {
			continue
		}
		delete(s.used, workload)
		for _, vector := range s.vectors {
			vector.DeletePartialMatch(prometheus.Labels{"workload": workload})
		}
	}
}

// Describe implements prometheus.Collector.
func (s *workloadSeries) Describe(descs chan<- *prometheus.Desc) {
	for _, vector := range s.vectors {
		vector.Describe(descs)
	}
}

// Collect implements prometheus.Collector.
func (s *workloadSeries) Collect(out chan<- prometheus.Metric) {
	s.mu.Lock()
	s.pruneLocked()
	s.mu.Unlock()
	for _, vector := range s.vectors {
		vector.Collect(out)
	}
}

// waitHistogram has a series for each workload.
type waitHistogram struct {
	vector *prometheus.HistogramVec
	series *workloadSeries
}

func (h waitHistogram) WithLabelValues(workload string) prometheus.Observer {
	defer h.series.note(workload)
	return h.vector.WithLabelValues(workload)
}

// endCounter has a series for each workload and way of ending.
type endCounter struct {
	vector *prometheus.CounterVec
	series *workloadSeries
}

func (c endCounter) WithLabelValues(workload, state, code string) prometheus.Counter {
	defer c.series.note(workload)
	return c.vector.WithLabelValues(workload, state, code)
}
