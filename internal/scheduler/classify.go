package scheduler

import (
	"slices"

	"github.com/slotd/slotd/internal/exact"
	"github.com/slotd/slotd/pkg/policy"
)

// BackgroundKinds are the kinds of query that are background work at any size.
var BackgroundKinds = []string{"alert", "report", "derived_stream"}

// Classifier finds the workload of a query, for one policy and one set of nodes.
type Classifier struct {
	rule   *policy.Classifier
	leaves []string
	// LongAboveBytes is the largest scan that is still short.
	LongAboveBytes int64
}

// NewClassifier takes the CPU cores of each querier.
func NewClassifier(p *policy.Policy, nodeCores []float64) Classifier {
	c := Classifier{rule: p.Classifier, leaves: p.Leaves()}
	if c.rule == nil {
		return c
	}
	cores := exact.Int(0)
	for _, n := range nodeCores {
		cores = cores.Plus(exact.Decimal(n))
	}
	if cores = cores.Times(exact.Decimal(c.rule.CoreShare)); cores.Less(exact.Int(1)) {
		cores = exact.Int(1)
	}
	perCore := exact.Decimal(c.rule.BaseSpeedMiB).Times(exact.Int(1 << 20)).Times(exact.Decimal(c.rule.BaseSeconds))
	c.LongAboveBytes = perCore.Times(cores).Floor()
	return c
}

// Classify returns the leaf for a query. One that names a workload gets it.
func (c Classifier) Classify(workload, kind string, scanBytes int64) (string, error) {
	switch {
	case workload != "":
	case c.rule == nil:
		workload = "default"
	case slices.Contains(BackgroundKinds, kind):
		workload = c.rule.Background
	case scanBytes > c.LongAboveBytes:
		workload = c.rule.Long
	default:
		workload = c.rule.Short
	}
	if !slices.Contains(c.leaves, workload) {
		return "", UnknownWorkload(workload, c.leaves)
	}
	return workload, nil
}
