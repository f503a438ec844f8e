package policy

import (
	"errors"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/slotd/slotd/internal/setting"
)

const strictName = "throw_on_unknown_workload"

const maxMillis = int64(24 * time.Hour / time.Millisecond)

var policyFields = fields[Policy]{
	boolField(strictName, func(p *Policy) *bool { return &p.Strict }),
	referenceField("default_workload", func(p *Policy) *string { return &p.DefaultWorkload }),
	referenceField("long_workload", func(p *Policy) *string { return &p.LongWorkload }),
	referenceField("background_workload", func(p *Policy) *string { return &p.BackgroundWorkload }),
	floatField("base_speed_mib", 0, 1e9, func(p *Policy) *float64 { return &p.BaseSpeedMiB }),
	floatField("core_share", 0, 1, func(p *Policy) *float64 { return &p.CoreShare }),
	floatField("base_seconds", 0, 1e9, func(p *Policy) *float64 { return &p.BaseSeconds }),
	boolField("limit_cpu", func(p *Policy) *bool { return &p.LimitCPU }),
	boolField("fixed_allowance", func(p *Policy) *bool { return &p.FixedAllowance }),
	intField("reserved_ttl_ms", setting.MaxTTLMillis, func(p *Policy) *int { return &p.ReservedTTLMillis }),
	referenceField("merge_workload", func(p *Policy) *string { return &p.MergeWorkload }),
	referenceField("mutation_workload", func(p *Policy) *string { return &p.MutationWorkload }),
	boolField("cpu_slot_preemption", func(p *Policy) *bool { return &p.CPUSlotPreemption }),
	intField("cpu_slot_quantum_ns", int64(time.Minute), func(p *Policy) *int { return &p.CPUSlotQuantumNanos }),
	intField("cpu_slot_preemption_timeout_ms", maxMillis, func(p *Policy) *int { return &p.CPUSlotPreemptionTimeoutMillis }),
}

var workloadFields = slices.Concat(admissionFields, nodeFields)

var admissionFields = fields[Workload]{
	priorityField,
	floatField("weight", 1e-100, 1e100, func(w *Workload) *float64 { return &w.Weight }),
	intField("max_concurrent_queries", setting.MaxCount, func(w *Workload) *int { return &w.MaxConcurrentQueries }),
	intField("max_concurrent_queries_per_org", setting.MaxCount, func(w *Workload) *int { return &w.MaxConcurrentQueriesPerOrg }),
	intField("max_concurrent_queries_per_user", setting.MaxCount, func(w *Workload) *int { return &w.MaxConcurrentQueriesPerUser }),
	intField("max_waiting_queries", setting.MaxCount, func(w *Workload) *int { return &w.MaxWaitingQueries }),
	intField("max_waiting_queries_per_org", setting.MaxCount, func(w *Workload) *int { return &w.MaxWaitingQueriesPerOrg }),
	floatField("max_queries_per_second", 0, setting.MaxCount, func(w *Workload) *float64 { return &w.MaxQueriesPerSecond }),
	burstField("max_burst_queries", func(w *Workload) **float64 { return &w.MaxBurstQueries }),
	floatField("max_slot_share", 0, 1, func(w *Workload) *float64 { return &w.MaxSlotShare }),
	floatField("guaranteed_slot_share", 0, 1, func(w *Workload) *float64 { return &w.GuaranteedSlotShare }),
	intField("slots_per_node", setting.MaxSlots, func(w *Workload) *int { return &w.SlotsPerNode }),
	wordField("node_selection", func(w *Workload) *Selection { return &w.NodeSelection }, SelectAll, SelectOrg, SelectStream, SelectAny),
	intField("max_nodes_per_query", setting.MaxCount, func(w *Workload) *int { return &w.MaxNodesPerQuery }),
	intField("max_nodes_per_org", setting.MaxCount, func(w *Workload) *int { return &w.MaxNodesPerOrg }),
	wordField("role_group", func(w *Workload) *RoleGroup { return &w.RoleGroup }, RoleBoth, RoleInteractive, RoleBackground),
	floatField("resource_share", 0, 1, func(w *Workload) *float64 { return &w.ResourceShare }),
	wordField("queue_order", func(w *Workload) *QueueOrder { return &w.QueueOrder }, OrderFIFO, OrderFair),
	wordField("fair_by", func(w *Workload) *FairBy { return &w.FairBy }, ByGrants, BySlotTime),
	wordField("on_user_limit", func(w *Workload) *OnUserLimit { return &w.OnUserLimit }, UserQueues, UserRejected),
	intField("queue_timeout_ms", maxMillis, func(w *Workload) *int { return &w.QueueTimeoutMillis }),
	boolField("bypass", func(w *Workload) *bool { return &w.Bypass }),
}

// nodeFields are the limits on one node's CPU and disks.
var nodeFields = fields[Workload]{
	intField("max_io_requests", maxAmount, func(w *Workload) *int { return &w.MaxIORequests }),
	intField("max_bytes_inflight", maxAmount, func(w *Workload) *int { return &w.MaxBytesInflight }),
	floatField("max_bytes_per_second", 0, maxAmount, func(w *Workload) *float64 { return &w.MaxBytesPerSecond }),
	burstField("max_burst_bytes", func(w *Workload) **float64 { return &w.MaxBurstBytes }),
	intField("max_concurrent_threads", setting.MaxCount, func(w *Workload) *int { return &w.MaxConcurrentThreads }),
	floatField("max_concurrent_threads_ratio_to_cores", 0, setting.MaxCount, func(w *Workload) *float64 { return &w.MaxConcurrentThreadsRatioToCores }),
	floatField("max_cpus", 0, setting.MaxCount, func(w *Workload) *float64 { return &w.MaxCPUs }),
	floatField("max_cpu_share", 0, setting.MaxCount, func(w *Workload) *float64 { return &w.MaxCPUShare }),
	burstField("max_burst_cpu_seconds", func(w *Workload) **float64 { return &w.MaxBurstCPUSeconds }),
}

// orgFields can be overridden for one organization. Its weight has a narrower
// range than a workload's, because organizations' virtual times run on for ever.
var orgFields = append(
	slices.DeleteFunc(slices.Clone(admissionFields), func(f field[Workload]) bool {
		return !strings.HasSuffix(f.name, "_per_org") && !strings.HasSuffix(f.name, "_per_user")
	}),
	floatField("weight", 0.001, 1000, func(w *Workload) *float64 { return &w.Weight }),
)

var priorityField = field[Workload]{
	name: "priority", numeric: true,
	get: func(w *Workload) (literal, bool) { return literal{strconv.Itoa(w.Priority), numeric}, w.Priority != 0 },
	set: func(w *Workload, l literal) error {
		f, ok := l.whole()
		if !ok || l.kind == quoted || math.Abs(f) > maxAmount {
			return errors.New("use a whole number without quotes; the lowest goes first")
		}
		w.Priority = int(f)
		return nil
	},
}
