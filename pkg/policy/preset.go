package policy

import (
	"fmt"

	"github.com/slotd/slotd/internal/setting"
	"github.com/slotd/slotd/internal/text"
)

// OpenObserve names the default preset: the work groups short, long and
// background, set by the O2_WORK_GROUP_* variables.
const OpenObserve = "openobserve"

// Preset returns a built-in policy, adjusted by the NAME=value pairs in environ.
// The warnings are about settings that are valid but may not do what was meant.
func Preset(name string, environ []string) (p *Policy, warnings []string, err error) {
	if name != OpenObserve {
		return nil, nil, fmt.Errorf("there is no preset %q: use %s", text.Clip(name), OpenObserve)
	}
	env := setting.NewEnv(environ)
	p, warnings = workGroups(env)
	if err := env.Err(); err != nil {
		return nil, nil, err
	}
	return p, warnings, nil
}

func workGroups(env *setting.Env) (*Policy, []string) {
	const root = "all"
	maxNodes, selection := setting.MaxNodes.In(env), Selection(setting.Strategy.In(env))
	group := func(name string, role RoleGroup, vars setting.Group, perOrg, perUser int) Workload {
		w := Workload{
			Name: name, Parent: root, RoleGroup: role,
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
		Workloads: []Workload{{Name: root}, short, long, background},
		Classifier: &Classifier{
			BaseSpeedMiB: setting.BaseSpeed.In(env), BaseSeconds: setting.BaseSecs.In(env), CoreShare: short.ResourceShare,
			Short: short.Name, Long: long.Name, Background: background.Name,
		},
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
