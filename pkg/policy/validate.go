package policy

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/slotd/slotd/internal/exact"
	"github.com/slotd/slotd/internal/text"
)

const (
	// maxEntities bounds the workloads, and so the tree's depth, and the resources.
	maxEntities = 1024
	// maxStoredBytes bounds a policy's JSON. etcd takes it twice in one write.
	maxStoredBytes = 512 << 10
	// maxTextBytes bounds an organization, a user and an engine setting's value.
	maxTextBytes      = 256
	maxEngineSettings = 64
)

var engineSettingForm = regexp.MustCompile(`^[A-Za-z_][A-Za-z0-9_]{0,127}$`)

// Validate returns the first thing that is wrong with the policy, or nil.
func (p *Policy) Validate() error {
	if max(len(p.Workloads), len(p.Resources)) > maxEntities {
		return faultf("", "", "there are %d workloads and %d resources: a policy may have %d of each", len(p.Workloads), len(p.Resources), maxEntities)
	}
	for _, step := range []func() error{p.validateNames, p.validateResources, p.validateTree, p.validateWorkloads, p.validateRules} {
		if err := step(); err != nil {
			return err
		}
	}
	if err := p.validateGuarantees(); err != nil {
		return err
	}
	if encoded, err := json.Marshal(p); err != nil || len(encoded) > maxStoredBytes {
		return faultf("", "", "the policy takes %d KiB as JSON, and may take %d: use fewer overrides or pins", len(encoded)>>10, maxStoredBytes>>10)
	}
	return nil
}

// checkText allows any text that can be shown.
func checkText(what, s string, most int) error {
	if s == "" || len(s) > most || !utf8.ValidString(s) || strings.ContainsFunc(s, func(r rune) bool { return !strconv.IsPrint(r) }) {
		return fmt.Errorf("%s %q is not allowed: use 1 to %d bytes of printable text", what, text.Clip(s), most)
	}
	return nil
}

func (p *Policy) validateNames() error {
	taken := map[string]bool{}
	for _, name := range append(p.resourceNames(), p.workloadNames()...) {
		if err := checkText("the name", name, text.MaxNameBytes); err != nil {
			return faultf(partEntity, name, "%v", err)
		}
		if taken[name] {
			return faultf(partEntity, name, "%q is defined twice: workloads and resources each need a name of their own", name)
		}
		taken[name] = true
	}
	return nil
}

func (p *Policy) validateResources() error {
	owners := map[OperationKind]string{}
	for _, r := range p.Resources {
		if r.unit() == "" {
			return faultf(partEntity, r.Name, "resource %q needs an operation, such as READ DISK name, MASTER THREAD or QUERY", r.Name)
		}
		for _, op := range r.Operations {
			switch owner, taken := owners[op.Kind]; {
			case op.Kind.unit() != r.unit():
				return faultf(partEntity, r.Name, "resource %q mixes %s and %s, which are counted in different units: make them two resources",
					r.Name, r.Operations[0], op)
			case op.Disk != "" && (r.unit() != unitBytes || checkText("", op.Disk, text.MaxNameBytes) != nil):
				return faultf(partEntity, r.Name, "resource %q cannot have the disk %q", r.Name, text.Clip(op.Disk))
			case taken && owner != r.Name && r.unit() != unitBytes:
				return faultf(partEntity, r.Name, "%s belongs to resource %q already: only one resource may have it", op, owner)
			}
			owners[op.Kind] = r.Name
		}
	}
	return nil
}

func (p *Policy) parents() map[string]string {
	parents := make(map[string]string, len(p.Workloads))
	for _, w := range p.Workloads {
		parents[w.Name] = w.Parent
	}
	return parents
}

func (p *Policy) validateTree() error {
	parents, root := p.parents(), ""
	for _, w := range p.Workloads {
		if _, known := parents[w.Parent]; !known && w.Parent != "" {
			return faultf(partEntity, w.Name, "workload %q is in %v", w.Name, p.noWorkload(w.Parent))
		}
		if w.Parent == "" && root != "" {
			return faultf(partEntity, w.Name, "workload %q has no parent, but %q is the root already: put it in a workload", w.Name, root)
		} else if w.Parent == "" {
			root = w.Name
		}
	}
	rooted := map[string]bool{"": true}
	for _, w := range p.Workloads {
		var path []string
		for above := w.Name; !rooted[above]; above = parents[above] {
			if path = append(path, above); len(path) > len(parents) {
				return faultf(partEntity, above, "workload %q is inside itself: give it a parent that leads to the root", above)
			}
		}
		for _, name := range path {
			rooted[name] = true
		}
	}
	return nil
}

// noWorkload words a reference to a workload that does not exist.
func (p *Policy) noWorkload(name string) error {
	if p.resource(name) != nil {
		return fmt.Errorf("%q, which is a resource and not a workload", name)
	}
	if len(p.Workloads) == 0 {
		return fmt.Errorf("%q, which does not exist: create it first", text.Clip(name))
	}
	return fmt.Errorf("%q, which does not exist; %s", text.Clip(name), nearest(name, p.workloadNames()))
}

func (p *Policy) noResource(name string) error {
	if p.workload(name) != nil {
		return fmt.Errorf("%q, which is a workload and not a resource", name)
	}
	if len(p.Resources) == 0 {
		return fmt.Errorf("%q, which does not exist: create the resource first", text.Clip(name))
	}
	return fmt.Errorf("%q, which does not exist; %s", text.Clip(name), nearest(name, p.resourceNames()))
}

func (p *Policy) validateWorkloads() error {
	for _, w := range p.Workloads {
		err := errors.Join(workloadFields.check(&w), checkOverrides(workloadFields, w.For), checkOverrides(orgFields, w.Orgs))
		for _, resource := range slices.Sorted(maps.Keys(w.For)) {
			if p.resource(resource) == nil {
				err = cmp.Or(err, fmt.Errorf("it has settings for %w", p.noResource(resource)))
			}
		}
		for _, org := range slices.Sorted(maps.Keys(w.Orgs)) {
			err = cmp.Or(err, checkText("the organization", org, maxTextBytes))
		}
		for _, name := range slices.Sorted(maps.Keys(w.EngineSettings)) {
			err = cmp.Or(err, checkEngineSetting(name, w.EngineSettings[name]))
		}
		if len(w.EngineSettings) > maxEngineSettings {
			err = fmt.Errorf("it has %d engine settings: use at most %d", len(w.EngineSettings), maxEngineSettings)
		}
		if err != nil {
			return faultf(partEntity, w.Name, "workload %q: %v", w.Name, err)
		}
	}
	return nil
}

func checkEngineSetting(name, value string) error {
	if !engineSettingForm.MatchString(name) {
		return fmt.Errorf("the engine setting %q is not allowed: use letters, digits and '_'", text.Clip(name))
	}
	return checkText("the value of "+name, value, maxTextBytes)
}

func checkOverrides(fs fields[Workload], all map[string]Overrides) error {
	for _, target := range slices.Sorted(maps.Keys(all)) {
		for _, name := range slices.Sorted(maps.Keys(all[target])) {
			if current, isAlias := aliases[name]; isAlias {
				return fmt.Errorf("write %s as %s", name, current)
			}
			if err := override(fs, new(Overrides), assignment{name: name, value: number(all[target][name])}); err != nil {
				return err
			}
		}
	}
	return nil
}

func (p *Policy) validateRules() error {
	for _, f := range policyFields {
		value, isSet := f.get(p)
		if err := (fields[Policy]{f}).check(p); err != nil {
			return faultf(partSetting, f.name, "%v", err)
		}
		if isSet && isReference(f) && p.workload(value.text) == nil {
			return faultf(partSetting, f.name, "%s is %v", f.name, p.noWorkload(value.text))
		}
	}
	parents, pinned := p.parents(), map[string]bool{}
	for _, pin := range p.Pins {
		err := checkText("the user", pin.User, maxTextBytes)
		if pin.Org != "" {
			err = cmp.Or(err, checkText("the organization", pin.Org, maxTextBytes))
		}
		if _, known := parents[pin.Workload]; !known {
			err = cmp.Or(err, fmt.Errorf("user %q is pinned to %w", pin.User, p.noWorkload(pin.Workload)))
		}
		if pinned[pin.key()] {
			err = fmt.Errorf("user %q is pinned twice: keep one", pin.User)
		}
		if pinned[pin.key()] = true; err != nil {
			return faultf(partPin, pin.key(), "%v", err)
		}
	}
	return nil
}

func (pin Pin) key() string { return pin.Org + "\x00" + pin.User }

// validateGuarantees refuses guarantees that cannot all be kept.
func (p *Policy) validateGuarantees() error {
	children, resource := map[string][]Workload{}, p.QueryResource()
	for _, w := range p.Workloads {
		children[w.Parent] = append(children[w.Parent], w.With(w.For[resource]))
	}
	var promised func(w Workload) (exact.Number, error)
	promised = func(w Workload) (exact.Number, error) {
		sum := exact.Int(0)
		for _, child := range children[w.Name] {
			share, err := promised(child)
			if err != nil {
				return sum, err
			}
			sum = sum.Plus(share)
		}
		if own := exact.Decimal(w.GuaranteedSlotShare); sum.Less(own) {
			sum = own
		}
		if most := cmp.Or(w.MaxSlotShare, 1); exact.Decimal(most).Less(sum) {
			return sum, faultf(partEntity, w.Name, "workload %q may hold %v of the slots (max_slot_share), but guaranteed_slot_share in it comes to %v: lower that",
				w.Name, most, sum.Float())
		}
		return sum, nil
	}
	for _, root := range children[""] {
		if _, err := promised(root); err != nil {
			return err
		}
	}
	return nil
}
