package scheduler

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/slotd/slotd/internal/text"
	"github.com/slotd/slotd/pkg/policy"
)

// tree is the workloads of one policy.
type tree struct {
	root *workload
	// workloads has parents before their children, and no hidden leaves.
	workloads []*workload
	leaves    []*workload
	byName    map[string]*workload
}

// workload is a node of the tree. Its counts include all workloads below it.
type workload struct {
	// Workload is its settings for the resource, with what it inherits filled in.
	policy.Workload
	parent   *workload
	children []*workload
	// self is the leaf for its own queries: itself, or a hidden child.
	self  *workload
	depth int
	// lineage is its name and those of its ancestors.
	lineage []string
	// orgs has its settings as they are for organizations with overrides.
	orgs map[string]*policy.Workload

	running, queued, slotsUsed int
	granted                    int64
	// counted is the waiters that count against MaxWaitingQueries.
	counted int
	// bypassing and bypassSlots are shown, but count against nothing.
	bypassing, bypassSlots int
	quotas                 map[tenant]*quota
	bucket                 bucket
	share
	budget
	placement
	usage

	// queue is nil unless the workload is a leaf.
	queue *queue
	// typicalRun is a moving average of how long its queries ran, or 0.
	typicalRun time.Duration
}

// implicitRoot stands in for the tree of a policy that has none.
const implicitRoot = "default"

// newTree takes the settings as they are for one resource.
func newTree(p *policy.Policy, resource string) *tree {
	t, children := &tree{byName: map[string]*workload{}}, map[string][]policy.Workload{}
	for _, w := range p.Workloads {
		children[w.Parent] = append(children[w.Parent], w.With(w.For[resource]))
	}
	var add func(settings policy.Workload, parent *workload) *workload
	add = func(settings policy.Workload, parent *workload) *workload {
		w := newWorkload(settings, parent)
		t.workloads, t.byName[w.Name], w.self = append(t.workloads, w), w, w
		for _, child := range children[w.Name] {
			add(child, w)
		}
		if len(w.children) > 0 {
			w.self = newWorkload(policy.Workload{Name: w.Name}, w)
		}
		w.self.queue, t.leaves = newQueue(w.self), append(t.leaves, w.self)
		return w
	}
	t.root = add(append(children[""], policy.Workload{Name: implicitRoot})[0], nil)
	return t
}

func newWorkload(settings policy.Workload, parent *workload) *workload {
	w := &workload{Workload: settings, parent: parent, lineage: []string{settings.Name}, quotas: map[tenant]*quota{}, orgs: map[string]*policy.Workload{}}
	for org, overrides := range settings.Orgs {
		w.orgs[org] = new(settings.With(overrides))
	}
	if parent != nil {
		w.inherit(&parent.Workload)
		w.depth, w.lineage, parent.children = parent.depth+1, append(w.lineage, parent.lineage...), append(parent.children, w)
	}
	usesNodes := w.NodeSelection != "" || w.MaxNodesPerQuery+w.MaxNodesPerOrg > 0 || w.MaxSlotShare+w.GuaranteedSlotShare > 0 ||
		slices.ContainsFunc(slices.Collect(maps.Values(w.orgs)), func(o *policy.Workload) bool { return o.MaxNodesPerOrg > 0 })
	if usesNodes && w.SlotsPerNode == 0 {
		w.SlotsPerNode = 1
	}
	w.Weight, w.bucket = cmp.Or(w.Weight, 1), newBucket(w.MaxQueriesPerSecond, w.MaxBurstQueries)
	w.bucket.size = max(w.bucket.size, 1) // Or no query could ever start.
	return w
}

func (w *workload) inherit(from *policy.Workload) {
	w.SlotsPerNode = cmp.Or(w.SlotsPerNode, from.SlotsPerNode)
	w.NodeSelection = cmp.Or(w.NodeSelection, from.NodeSelection)
	w.MaxNodesPerQuery = cmp.Or(w.MaxNodesPerQuery, from.MaxNodesPerQuery)
	w.MaxNodesPerOrg = cmp.Or(w.MaxNodesPerOrg, from.MaxNodesPerOrg)
	w.RoleGroup = cmp.Or(w.RoleGroup, from.RoleGroup)
	w.ResourceShare = cmp.Or(w.ResourceShare, from.ResourceShare)
	w.QueueOrder = cmp.Or(w.QueueOrder, from.QueueOrder)
	w.FairBy = cmp.Or(w.FairBy, from.FairBy)
	w.OnUserLimit = cmp.Or(w.OnUserLimit, from.OnUserLimit)
	w.QueueTimeoutMillis = cmp.Or(w.QueueTimeoutMillis, from.QueueTimeoutMillis)
	w.Bypass = w.Bypass || from.Bypass
	if len(from.EngineSettings) > 0 {
		own := w.EngineSettings
		w.EngineSettings = maps.Clone(from.EngineSettings)
		maps.Copy(w.EngineSettings, own)
	}
}

// orgOverride returns an organization's value for an inherited setting, from
// the nearest workload that has one.
func (w *workload) orgOverride(org, setting string) (float64, bool) {
	for ; w != nil; w = w.parent {
		if value, ok := w.Orgs[org][setting]; ok {
			return value, true
		}
	}
	return 0, false
}

func (t *tree) leaf(name string) *workload {
	if w := t.byName[name]; w != nil {
		return w.self
	}
	return nil
}

// unknown words the refusal of a name that no query may ask for.
func (t *tree) unknown(name string) *RefusalError {
	var leaves []string
	for _, w := range t.workloads {
		if w.self == w {
			leaves = append(leaves, w.Name)
		}
	}
	problem := "there is no workload %q; %s"
	if t.byName[name] != nil {
		problem = "workload %q has children, so queries cannot name it; %s"
	}
	return &RefusalError{CodeUnknownWorkload, fmt.Sprintf(problem, text.Clip(name), text.Choices(name, leaves))}
}

// branches returns the two children of their nearest common ancestor that two
// different leaves are in.
func branches(a, b *workload) (*workload, *workload) {
	for a.parent != b.parent {
		if a.depth >= b.depth {
			a = a.parent
		} else {
			b = b.parent
		}
	}
	return a, b
}

// charge adds a run to the counts of a leaf and all above it, or takes it off.
func (w *workload) charge(r *run, sign int) {
	slots := sign * r.slots()
	if !r.bypass {
		w.commit(slots)
	}
	for ; w != nil; w = w.parent {
		if r.bypass {
			w.bypassing, w.bypassSlots = w.bypassing+sign, w.bypassSlots+slots
		} else {
			w.running, w.slotsUsed, w.held = w.running+sign, w.slotsUsed+slots, w.held+sign*max(r.slots(), 1)
		}
	}
}
