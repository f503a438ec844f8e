package policy

import (
	"errors"
	"fmt"
	"slices"

	"github.com/slotd/slotd/internal/exact"
	"github.com/slotd/slotd/internal/setting"
	"github.com/slotd/slotd/internal/text"
)

const maxWorkloads = 1024

// Validate returns all that is wrong with the policy, or nil.
func (p *Policy) Validate() error {
	if len(p.Workloads) == 0 || len(p.Workloads) > maxWorkloads {
		return fmt.Errorf("the policy has %d workloads: give it 1 to %d", len(p.Workloads), maxWorkloads)
	}
	leaves := p.Leaves()
	errs := []error{p.validateTree(), setting.InRange("reserved_ttl_ms", p.ReservedTTLMillis, 0, setting.MaxTTLMillis)}
	for _, w := range p.Workloads {
		if err := w.validate(slices.Contains(leaves, w.Name)); err != nil {
			errs = append(errs, fmt.Errorf("workload %q: %w", text.Clip(w.Name), err))
		}
	}
	if p.Classifier != nil {
		if err := p.Classifier.validate(leaves); err != nil {
			errs = append(errs, fmt.Errorf("classifier: %w", err))
		}
	}
	return errors.Join(errs...)
}

func (p *Policy) validateTree() error {
	parents, names, roots := map[string]string{}, []string{}, 0
	for _, w := range p.Workloads {
		if _, taken := parents[w.Name]; taken {
			return fmt.Errorf("two workloads are called %q: rename one", text.Clip(w.Name))
		}
		parents[w.Name], names = w.Parent, append(names, w.Name)
		if w.Parent == "" {
			roots++
		}
	}
	if roots != 1 {
		return fmt.Errorf("%d workloads have no parent: there must be exactly one root", roots)
	}
	for _, w := range p.Workloads {
		if _, known := parents[w.Parent]; !known && w.Parent != "" {
			return fmt.Errorf("workload %q is in %q, which does not exist; %s",
				text.Clip(w.Name), text.Clip(w.Parent), text.Choices(w.Parent, names))
		}
		for above, steps := w.Parent, 0; above != ""; above, steps = parents[above], steps+1 {
			if steps > len(names) {
				return fmt.Errorf("the parents of workload %q form a cycle: lead them to the root", text.Clip(w.Name))
			}
		}
	}
	return nil
}

func (w Workload) validate(leaf bool) error {
	errs := []error{
		text.CheckName("the name", w.Name),
		setting.InRange("max_concurrent_queries", w.MaxConcurrentQueries, 0, setting.MaxCount),
		setting.InRange("max_concurrent_queries_per_org", w.MaxConcurrentQueriesPerOrg, 0, setting.MaxCount),
		setting.InRange("max_concurrent_queries_per_user", w.MaxConcurrentQueriesPerUser, 0, setting.MaxCount),
		setting.InRange("max_nodes_per_query", w.MaxNodesPerQuery, 0, setting.MaxCount),
		setting.InRange("slots_per_node", w.SlotsPerNode, 0, setting.MaxSlots),
		setting.InRange("max_slot_share", w.MaxSlotShare, 0, 1),
		setting.InRange("resource_share", w.ResourceShare, 0, 1),
		among("node_selection", w.NodeSelection, SelectAll, SelectOrg, SelectStream),
		among("role_group", w.RoleGroup, RoleBoth, RoleInteractive, RoleBackground),
	}
	if !leaf && (w.SlotsPerNode != 0 || w.NodeSelection != "" || w.MaxNodesPerQuery != 0 || w.ResourceShare != 0) {
		errs = append(errs, errors.New("it has children and so runs no queries: "+
			"move slots_per_node, node_selection, max_nodes_per_query and resource_share to its leaves"))
	}
	return errors.Join(errs...)
}

func (c *Classifier) validate(leaves []string) error {
	errs := []error{setting.InRange("core_share", c.CoreShare, 0, 1)}
	if c.BaseSpeedMiB <= 0 || c.BaseSeconds <= 0 || !exact.Finite(c.BaseSpeedMiB) || !exact.Finite(c.BaseSeconds) {
		errs = append(errs, fmt.Errorf("base_speed_mib is %v and base_seconds is %v: use numbers above 0",
			c.BaseSpeedMiB, c.BaseSeconds))
	}
	for _, name := range []string{c.Short, c.Long, c.Background} {
		if !slices.Contains(leaves, name) {
			errs = append(errs, fmt.Errorf("%q is not a leaf workload; %s", text.Clip(name), text.Choices(name, leaves)))
		}
	}
	return errors.Join(errs...)
}

func among[T ~string](name string, value T, allowed ...T) error {
	if value == "" || slices.Contains(allowed, value) {
		return nil
	}
	return fmt.Errorf("%s is %q: use one of %v", name, text.Clip(string(value)), allowed)
}
