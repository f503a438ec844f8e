package scheduler

import (
	"fmt"
	"math"
	"time"

	"github.com/slotd/slotd/internal/text"
	"github.com/slotd/slotd/pkg/policy"
)

// tree is the workloads of one policy.
type tree struct {
	root      *workload
	workloads []*workload // in the policy's order
	byName    map[string]*workload
	leaves    []string
}

// workload is a node of the tree. Its counts include all workloads below it.
type workload struct {
	policy.Workload
	parent   *workload
	children []*workload

	running, queued, slotsUsed int
	quotas                     map[tenant]*quota
	placement

	// queue is nil unless the workload is a leaf.
	queue *queue
	// typicalRun is a moving average of how long its queries ran, or 0.
	typicalRun time.Duration
}

func newTree(p *policy.Policy) tree {
	t := tree{byName: map[string]*workload{}, leaves: p.Leaves()}
	for _, settings := range p.Workloads {
		w := &workload{Workload: settings, quotas: map[tenant]*quota{}}
		t.workloads, t.byName[w.Name] = append(t.workloads, w), w
	}
	for _, w := range t.workloads {
		if w.parent = t.byName[w.Parent]; w.parent == nil {
			t.root = w
		} else {
			w.parent.children = append(w.parent.children, w)
		}
	}
	for _, name := range t.leaves {
		t.byName[name].queue = newQueue(t.byName[name])
	}
	return t
}

func (t *tree) leaf(name string) (*workload, error) {
	if w := t.byName[name]; w != nil && w.queue != nil {
		return w, nil
	}
	return nil, UnknownWorkload(name, t.leaves)
}

// UnknownWorkload words the refusal of a name that is not among the leaves.
func UnknownWorkload(name string, leaves []string) error {
	return fmt.Errorf("no workload called %q takes queries; %s", text.Clip(name), text.Choices(name, leaves))
}

func (w *workload) atConcurrencyLimit() bool {
	return w.MaxConcurrentQueries > 0 && w.running >= w.MaxConcurrentQueries
}

func (w *workload) overBudget(demand int) bool {
	return demand > 0 && w.slotsUsed+demand > w.budget()
}

// budget is the most slots that w may hold. Without a share only the nodes
// bound it, and waiters are held there instead.
func (w *workload) budget() int {
	if w.MaxSlotShare == 0 {
		return math.MaxInt
	}
	return w.slotLimit
}

func (w *workload) observe(ran time.Duration) {
	if w.typicalRun == 0 {
		w.typicalRun = max(ran, 0)
	} else {
		w.typicalRun += (max(ran, 0) - w.typicalRun) / 8
	}
}
