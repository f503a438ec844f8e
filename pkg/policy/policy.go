// Package policy describes who may run how much: a tree of workloads with their
// limits, and the rule that sorts queries into them.
//
// Get a policy from Preset, or write one as a struct, and pass it to a leader.
// Its JSON form is what leaders share through etcd.
//
// The package is pure. It imports neither etcd nor gRPC.
package policy

import "slices"

// Policy is the whole of a cluster's admission rules.
type Policy struct {
	// Workloads is the tree. It has one root, and queries run in its leaves.
	Workloads []Workload `json:"workloads"`
	// Classifier places queries that name no workload. Without one, they run
	// in the workload called "default".
	Classifier *Classifier `json:"classifier,omitempty"`
	// LimitCPU gives queries an allowance of CPU as well as of memory.
	LimitCPU bool `json:"limit_cpu,omitempty"`
	// FixedAllowance gives each query its workload's whole ResourceShare,
	// instead of dividing it among the workload's queries on the node.
	FixedAllowance bool `json:"fixed_allowance,omitempty"`
	// ReservedTTLMillis is how long a node keeps slots for a query that has not
	// started. At 0, each agent's own setting holds.
	ReservedTTLMillis int `json:"reserved_ttl_ms,omitempty"`
}

// Workload is a node of the tree. Its limits are cluster-wide and count the
// queries of all workloads below it. A limit of 0 is no limit.
type Workload struct {
	Name string `json:"name"`
	// Parent is empty for the root.
	Parent string `json:"parent,omitempty"`

	MaxConcurrentQueries        int `json:"max_concurrent_queries,omitempty"`
	MaxConcurrentQueriesPerOrg  int `json:"max_concurrent_queries_per_org,omitempty"`
	MaxConcurrentQueriesPerUser int `json:"max_concurrent_queries_per_user,omitempty"`
	// MaxSlotShare is the most it may hold, as a fraction of the slots on the
	// nodes it may use.
	MaxSlotShare float64 `json:"max_slot_share,omitempty"`
	// RoleGroup confines it to nodes that serve that role. Empty is any node.
	RoleGroup RoleGroup `json:"role_group,omitempty"`

	// The rest is for leaves only.

	// SlotsPerNode is what a query holds on each of its nodes. At 0, slot
	// admission is off for this workload.
	SlotsPerNode int `json:"slots_per_node,omitempty"`
	// NodeSelection is SelectAll if empty.
	NodeSelection Selection `json:"node_selection,omitempty"`
	// MaxNodesPerQuery bounds SelectOrg and SelectStream.
	MaxNodesPerQuery int `json:"max_nodes_per_query,omitempty"`
	// ResourceShare is the fraction of a node's memory pool and CPU that the
	// workload's queries may use there. At 0 they may use all.
	ResourceShare float64 `json:"resource_share,omitempty"`
}

// Selection is a way to choose a query's nodes.
type Selection string

// The ways to choose nodes.
const (
	SelectAll    Selection = "all"    // every node the workload may use
	SelectOrg    Selection = "org"    // by a hash of the organization
	SelectStream Selection = "stream" // by a hash of organization, stream type and stream
)

// RoleGroup is the kind of work that a node serves or a workload is.
type RoleGroup string

// The role groups.
const (
	RoleBoth        RoleGroup = "both"
	RoleInteractive RoleGroup = "interactive"
	RoleBackground  RoleGroup = "background"
)

// Workload returns the workload of that name.
func (p *Policy) Workload(name string) (Workload, bool) {
	if i := slices.IndexFunc(p.Workloads, func(w Workload) bool { return w.Name == name }); i >= 0 {
		return p.Workloads[i], true
	}
	return Workload{}, false
}

// Leaves returns the names of the workloads that take queries.
func (p *Policy) Leaves() []string {
	parents := map[string]bool{}
	for _, w := range p.Workloads {
		parents[w.Parent] = true
	}
	var leaves []string
	for _, w := range p.Workloads {
		if !parents[w.Name] {
			leaves = append(leaves, w.Name)
		}
	}
	return leaves
}

// Classifier sorts queries by the time they are expected to take:
//
//	scan size ÷ BaseSpeedMiB ÷ max(1, the cluster's cores × CoreShare)
//
// A query is long if that is more than BaseSeconds.
type Classifier struct {
	// BaseSpeedMiB is what one core scans in a second.
	BaseSpeedMiB float64 `json:"base_speed_mib"`
	BaseSeconds  float64 `json:"base_seconds"`
	CoreShare    float64 `json:"core_share"`
	// Short, Long and Background name leaves. Background takes alerts, reports
	// and derived streams of any size.
	Short      string `json:"short"`
	Long       string `json:"long"`
	Background string `json:"background"`
}

// Clone returns a copy that shares nothing with p.
func (p *Policy) Clone() Policy {
	clone := *p
	clone.Workloads = slices.Clone(p.Workloads)
	if p.Classifier != nil {
		clone.Classifier = new(*p.Classifier)
	}
	return clone
}
