package policy

import (
	"fmt"
	"strconv"

	"github.com/slotd/slotd/internal/setting"
	"github.com/slotd/slotd/internal/text"
)

// The presets.
const (
	// OpenObserve is the default: the work groups short, long and background,
	// set by the O2_WORK_GROUP_* variables.
	OpenObserve = "openobserve"
	// Nano is four priority tiers, set by the SEARCH_* variables.
	Nano = "nano"
	// Loki is one fair queue, whose queries each take a slot on any node.
	Loki = "loki"
	// Empty has no workloads, and admits everything.
	Empty = "empty"
)

const presetRoot = "all"

// Preset returns a built-in policy, adjusted by the NAME=value pairs in environ.
// The warnings are about settings that are valid but may not do what was meant.
func Preset(name string, environ []string) (p *Policy, warnings []string, err error) {
	env := setting.NewEnv(environ)
	switch name {
	case OpenObserve:
		p, warnings = workGroups(env)
	case Nano:
		p = tiers(env)
	case Loki:
		p = &Policy{Workloads: []Workload{{Name: presetRoot}, {
			Name: "default", Parent: presetRoot, QueueOrder: OrderFair, MaxWaitingQueriesPerOrg: 32_000, SlotsPerNode: 1, NodeSelection: SelectAny,
		}}}
	case Empty:
		p = &Policy{Workloads: []Workload{}}
	default:
		return nil, nil, fmt.Errorf("there is no preset %q; %s", text.Clip(name), text.Choices(name, []string{OpenObserve, Nano, Loki, Empty}))
	}
	if err := env.Err(); err != nil {
		return nil, nil, err
	}
	return p, warnings, nil
}

func tiers(env *setting.Env) *Policy {
	engine := func(seconds, gib, threads, priority, waitSeconds int64) map[string]string {
		text := func(n int64) string { return strconv.FormatInt(n, 10) }
		return map[string]string{
			"max_execution_time": text(seconds), "max_memory_usage": text(gib << 30), "max_threads": text(threads),
			"priority": text(priority), "queue_max_wait_ms": text(waitSeconds * 1000),
		}
	}
	const adhoc = "adhoc"
	return &Policy{DefaultWorkload: "interactive", Workloads: []Workload{
		{Name: presetRoot},
		{Name: "detection", Parent: presetRoot, Bypass: true, EngineSettings: engine(30, 5, 8, 1, 5)},
		{Name: "near_realtime", Parent: presetRoot, Priority: 1, Bypass: true, EngineSettings: engine(30, 5, 8, 1, 5)},
		{
			Name: adhoc, Parent: presetRoot, Priority: 2, OnUserLimit: UserRejected,
			MaxConcurrentQueries: setting.AdhocLimit.In(env), MaxConcurrentQueriesPerUser: setting.PerUserLimit.In(env),
			MaxWaitingQueries: setting.MaxQueueDepth.In(env), QueueTimeoutMillis: setting.QueueTimeoutMillis.In(env),
		},
		{Name: "interactive", Parent: adhoc, Priority: 2, EngineSettings: engine(300, 20, 16, 3, 60)},
		{Name: "analytics", Parent: adhoc, Priority: 3, EngineSettings: engine(3600, 50, 32, 5, 120)},
	}}
}

func workGroups(env *setting.Env) (*Policy, []string) {
	maxNodes, selection := setting.MaxNodes.In(env), Selection(setting.Strategy.In(env))
	group := func(name string, role RoleGroup, vars setting.Group, perOrg, perUser int) Workload {
		w := Workload{
			Name: name, Parent: presetRoot, RoleGroup: role,
			MaxConcurrentQueries:        vars.Concurrency.In(env),
			MaxConcurrentQueriesPerOrg:  perOrg,
			MaxConcurrentQueriesPerUser: perUser,
			ResourceShare:               vars.Share.In(env),
		}
		if slots := vars.SlotsPerNode.In(env); maxNodes > 0 {
			w.SlotsPerNode, w.MaxSlotShare = slots, w.ResourceShare
			w.NodeSelection, w.MaxNodesPerQuery = selection, maxNodes
			// The default cap would stop concurrency from growing with the
			// cluster, which is what slots are for.
			if !vars.Concurrency.SetIn(env) {
				w.MaxConcurrentQueries = 0
			}
		}
		return w
	}
	short := group("short", RoleInteractive, setting.Short, setting.OrgShort.In(env), setting.UserShort.In(env))
	long := group("long", RoleInteractive, setting.Long, setting.OrgLong.In(env), setting.UserLong.In(env))
	background := group("background", RoleBackground, setting.Background, 0, 0)
	p := &Policy{
		Workloads:       []Workload{{Name: presetRoot}, short, long, background},
		DefaultWorkload: short.Name, LongWorkload: long.Name, BackgroundWorkload: background.Name,
		BaseSpeedMiB: setting.BaseSpeed.In(env), BaseSeconds: setting.BaseSecs.In(env), CoreShare: short.ResourceShare,
		LimitCPU:       setting.CPULimitEnabled.In(env),
		FixedAllowance: !setting.DynamicResource.In(env),
	}
	if setting.ReservedTTLMillis.SetIn(env) {
		p.ReservedTTLMillis = setting.ReservedTTLMillis.In(env)
	}

	var warnings []string
	switch {
	case maxNodes > 0 && selection == SelectAll:
		warnings = append(warnings, fmt.Sprintf(
			"%s is all, so every query takes slots on every node despite %s=%d, and concurrency will not scale with the cluster; set it to org or stream",
			setting.Strategy.Name, setting.MaxNodes.Name, maxNodes))
	case maxNodes == 0 && selection != SelectAll:
		warnings = append(warnings, fmt.Sprintf("%s=%s has no effect while slot admission is off; set %s above 0",
			setting.Strategy.Name, selection, setting.MaxNodes.Name))
	}
	if !setting.QueueEnabled.In(env) {
		warnings = append(warnings, setting.QueueEnabled.Name+
			" is false: all limits still hold and queries over them still wait, but their order is not promised")
	}
	return p, warnings
}
