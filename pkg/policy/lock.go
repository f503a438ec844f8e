package policy

import (
	"fmt"
	"slices"
)

func lockedError(name string) error {
	return fmt.Errorf("%q is locked by the leaders' start-up file: change it there", name)
}

// Under returns p as it holds under a start-up policy: without locks of its own,
// and with that policy's locked workloads and resources, and whatever they refer
// to. overruled names those that p had otherwise.
func (p *Policy) Under(startup *Policy) (_ *Policy, overruled []string, err error) {
	e, locks := newEditor(p), startup.Clone()
	for i := range e.Workloads {
		e.Workloads[i].Locked = false
	}
	for i := range e.Resources {
		e.Resources[i].Locked = false
	}
	needed := map[string]bool{}
	for _, w := range slices.Backward(locks.parentsFirst()) {
		if w.Locked || needed[w.Name] && e.workload(w.Name) == nil {
			needed[w.Name], needed[w.Parent] = true, true
			for resource := range w.For {
				needed[resource] = true
			}
		}
	}
	for _, r := range locks.Resources {
		if own := e.resource(r.Name); err == nil && (r.Locked || needed[r.Name] && own == nil) {
			if own != nil && own.SQL() != r.SQL() {
				overruled = append(overruled, r.Name)
			}
			err = e.putResource(r, position{})
		}
	}
	for _, w := range locks.Workloads {
		if own := e.workload(w.Name); err == nil && (w.Locked || needed[w.Name] && own == nil) {
			if own != nil && own.SQL() != w.SQL() {
				overruled = append(overruled, w.Name)
			}
			err = e.putWorkload(w, position{})
		}
	}
	if err != nil {
		return nil, nil, err
	}
	merged, err := e.finish()
	if err != nil {
		return nil, nil, fmt.Errorf("it does not fit the locked entries of the leaders' start-up file: %w", err)
	}
	return merged, overruled, nil
}
