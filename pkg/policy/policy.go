package policy

import (
	"maps"
	"slices"
)

// Policy is the whole of a cluster's admission rules. The zero value admits
// everything.
type Policy struct {
	// Strict refuses a query that names an unknown workload. Otherwise it runs
	// as if it had named none.
	Strict bool `json:"throw_on_unknown_workload,omitempty"`

	// A query that names no workload runs in BackgroundWorkload if it is an
	// alert, a report or a derived stream; else in LongWorkload if
	//
	//	scan size ÷ BaseSpeedMiB ÷ max(1, the cluster's cores × CoreShare) > BaseSeconds
	//
	// else in DefaultWorkload; else in the one called "default"; else directly
	// under the root. At 0 the three numbers are 1024, 1 and 10.
	DefaultWorkload    string  `json:"default_workload,omitempty"`
	LongWorkload       string  `json:"long_workload,omitempty"`
	BackgroundWorkload string  `json:"background_workload,omitempty"`
	BaseSpeedMiB       float64 `json:"base_speed_mib,omitempty"`
	CoreShare          float64 `json:"core_share,omitempty"`
	BaseSeconds        float64 `json:"base_seconds,omitempty"`

	// LimitCPU gives queries an allowance of CPU as well as of memory.
	LimitCPU bool `json:"limit_cpu,omitempty"`
	// FixedAllowance gives each query its workload's whole ResourceShare,
	// instead of dividing it among the workload's queries on the node.
	FixedAllowance bool `json:"fixed_allowance,omitempty"`
	// ReservedTTLMillis is how long a node keeps slots for a query that has not
	// started. At 0, each agent's own setting holds.
	ReservedTTLMillis int `json:"reserved_ttl_ms,omitempty"`

	// These are the workloads of a node's background work.
	MergeWorkload    string `json:"merge_workload,omitempty"`
	MutationWorkload string `json:"mutation_workload,omitempty"`
	// CPUSlotPreemption has threads give up their slot every quantum, 10 ms at 0, and
	// be charged for their CPU time. A worker that then waits for the timeout, 1 s at
	// 0, ends. Without it, MaxCPUs and MaxCPUShare have no effect.
	CPUSlotPreemption              bool `json:"cpu_slot_preemption,omitempty"`
	CPUSlotQuantumNanos            int  `json:"cpu_slot_quantum_ns,omitempty"`
	CPUSlotPreemptionTimeoutMillis int  `json:"cpu_slot_preemption_timeout_ms,omitempty"`

	Resources []Resource `json:"resources,omitempty"`
	// Workloads is the tree. It has one root, unless it is empty.
	Workloads []Workload `json:"workloads"`
	Pins      []Pin      `json:"pinned_users,omitempty"`
}

// Pin sends all queries of a user to one workload, whatever they ask for.
type Pin struct {
	User string `json:"user"`
	// Org is empty for that user name in any organization.
	Org      string `json:"org,omitempty"`
	Workload string `json:"workload"`
}

// Workload is a node of the tree. The zero value of a setting leaves it unset;
// for a limit that means none.
type Workload struct {
	Name string `json:"name"`
	// Parent is empty for the root.
	Parent string `json:"parent,omitempty"`
	// Locked, in a leader's start-up policy, keeps the API from changing it.
	Locked bool `json:"locked,omitempty"`

	// Priority orders siblings, the lowest first. Those of equal priority share
	// by Weight, which is 1 if unset.
	Priority int     `json:"priority,omitempty"`
	Weight   float64 `json:"weight,omitempty"`

	// These limits are cluster-wide, and count all workloads below this one.
	MaxConcurrentQueries        int     `json:"max_concurrent_queries,omitempty"`
	MaxConcurrentQueriesPerOrg  int     `json:"max_concurrent_queries_per_org,omitempty"`
	MaxConcurrentQueriesPerUser int     `json:"max_concurrent_queries_per_user,omitempty"`
	MaxWaitingQueries           int     `json:"max_waiting_queries,omitempty"`
	MaxWaitingQueriesPerOrg     int     `json:"max_waiting_queries_per_org,omitempty"`
	MaxQueriesPerSecond         float64 `json:"max_queries_per_second,omitempty"`
	// MaxBurstQueries is a second of the rate if nil.
	MaxBurstQueries *float64 `json:"max_burst_queries,omitempty"`
	// MaxSlotShare is the most it may hold of the slots on the nodes it may use.
	// GuaranteedSlotShare is the part of them that is kept free for it.
	MaxSlotShare        float64 `json:"max_slot_share,omitempty"`
	GuaranteedSlotShare float64 `json:"guaranteed_slot_share,omitempty"`

	// The settings from here to EngineSettings are inherited by workloads below
	// that leave them unset.

	// SlotsPerNode is what a query holds on each of its nodes. If unset it is 1
	// where a slot share or a choice of nodes is set; otherwise slots are off.
	SlotsPerNode  int       `json:"slots_per_node,omitempty"`
	NodeSelection Selection `json:"node_selection,omitempty"`
	// MaxNodesPerQuery, if unset, is 1 under SelectAny and otherwise no limit.
	// SelectAll ignores it.
	MaxNodesPerQuery int `json:"max_nodes_per_query,omitempty"`
	// MaxNodesPerOrg confines each organization to a shard of so many nodes.
	MaxNodesPerOrg int `json:"max_nodes_per_org,omitempty"`
	// RoleGroup confines it to nodes that serve that role.
	RoleGroup RoleGroup `json:"role_group,omitempty"`
	// ResourceShare is the fraction of a node's memory pool and CPU that a
	// workload's queries may use there.
	ResourceShare      float64     `json:"resource_share,omitempty"`
	QueueOrder         QueueOrder  `json:"queue_order,omitempty"`
	FairBy             FairBy      `json:"fair_by,omitempty"`
	OnUserLimit        OnUserLimit `json:"on_user_limit,omitempty"`
	QueueTimeoutMillis int         `json:"queue_timeout_ms,omitempty"`
	// Bypass admits queries at once, outside every limit.
	Bypass bool `json:"bypass,omitempty"`
	// EngineSettings are put on its tickets, for the engine to apply.
	EngineSettings map[string]string `json:"engine_settings,omitempty"`

	// These limits hold on each node, for each disk or CPU resource by itself. The
	// bursts are a second of the rate, and one second, if nil.
	MaxIORequests                    int      `json:"max_io_requests,omitempty"`
	MaxBytesInflight                 int      `json:"max_bytes_inflight,omitempty"`
	MaxBytesPerSecond                float64  `json:"max_bytes_per_second,omitempty"`
	MaxBurstBytes                    *float64 `json:"max_burst_bytes,omitempty"`
	MaxConcurrentThreads             int      `json:"max_concurrent_threads,omitempty"`
	MaxConcurrentThreadsRatioToCores float64  `json:"max_concurrent_threads_ratio_to_cores,omitempty"`
	MaxCPUs                          float64  `json:"max_cpus,omitempty"`
	MaxCPUShare                      float64  `json:"max_cpu_share,omitempty"`
	MaxBurstCPUSeconds               *float64 `json:"max_burst_cpu_seconds,omitempty"`

	// For replaces numeric settings for single resources.
	For map[string]Overrides `json:"for,omitempty"`
	// Orgs replaces, for single organizations, the limits per organization and
	// per user, and gives them a weight against the others in a fair queue.
	Orgs map[string]Overrides `json:"orgs,omitempty"`
}

// Overrides are values by the name of their setting, such as "max_io_requests".
type Overrides map[string]float64

// Selection is a way to choose a query's nodes.
type Selection string

// The ways to choose nodes.
const (
	SelectAll    Selection = "all"    // every node the workload may use; the default
	SelectOrg    Selection = "org"    // by a hash of the organization
	SelectStream Selection = "stream" // by a hash of organization, stream type and stream
	SelectAny    Selection = "any"    // whichever are free when the query's turn comes
)

// RoleGroup is the kind of work that a node serves or a workload is.
type RoleGroup string

// The role groups.
const (
	RoleBoth        RoleGroup = "both"
	RoleInteractive RoleGroup = "interactive"
	RoleBackground  RoleGroup = "background"
)

// QueueOrder is the order of one workload's waiters.
type QueueOrder string

// The orders of a queue.
const (
	OrderFIFO QueueOrder = "fifo" // by arrival; the default
	OrderFair QueueOrder = "fair" // in turns, by organization and then by each level of the actor
)

// FairBy is what a workload shares out evenly among its children or actors.
type FairBy string

// The measures of fairness.
const (
	ByGrants   FairBy = "grants"    // the queries started; the default
	BySlotTime FairBy = "slot_time" // the slots held, and for how long
)

// OnUserLimit is what happens to a query whose user is at their limit.
type OnUserLimit string

// The answers to a user's limit.
const (
	UserQueues   OnUserLimit = "queue" // the default
	UserRejected OnUserLimit = "reject"
)

// Workload returns the workload of that name.
func (p *Policy) Workload(name string) (Workload, bool) {
	if w := p.workload(name); w != nil {
		return *w, true
	}
	return Workload{}, false
}

func (p *Policy) workload(name string) *Workload {
	if i := slices.IndexFunc(p.Workloads, func(w Workload) bool { return w.Name == name }); i >= 0 {
		return &p.Workloads[i]
	}
	return nil
}

func (p *Policy) workloadNames() []string {
	names := make([]string, len(p.Workloads))
	for i, w := range p.Workloads {
		names[i] = w.Name
	}
	return names
}

// With returns the workload with valid overrides applied.
func (w Workload) With(o Overrides) Workload {
	for name, value := range o {
		if f, ok := workloadFields.find(name); ok {
			_ = f.set(&w, number(value))
		}
	}
	return w
}

// Clone returns a copy that shares nothing with p.
func (p *Policy) Clone() *Policy {
	clone := *p
	clone.Pins, clone.Resources = slices.Clone(p.Pins), slices.Clone(p.Resources)
	for i, r := range clone.Resources {
		clone.Resources[i].Operations = slices.Clone(r.Operations)
	}
	clone.Workloads = make([]Workload, len(p.Workloads))
	for i, w := range p.Workloads {
		w.EngineSettings, w.For, w.Orgs = maps.Clone(w.EngineSettings), cloneOverrides(w.For), cloneOverrides(w.Orgs)
		for _, burst := range []**float64{&w.MaxBurstQueries, &w.MaxBurstBytes, &w.MaxBurstCPUSeconds} {
			if *burst != nil {
				*burst = new(**burst)
			}
		}
		clone.Workloads[i] = w
	}
	return &clone
}

func cloneOverrides(all map[string]Overrides) map[string]Overrides {
	all = maps.Clone(all)
	for name, o := range all {
		all[name] = maps.Clone(o)
	}
	return all
}

// put sets a key of a map that may be nil.
func put[M ~map[string]V, V any](m *M, key string, value V) {
	if *m == nil {
		*m = M{}
	}
	(*m)[key] = value
}
