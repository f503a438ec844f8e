package policy

import "slices"

// editor builds a policy from a text, and remembers where each part came from,
// so that a fault found in the whole can be given a line.
type editor struct {
	*Policy
	places places
	// last is where the part in hand begins.
	last position
	// live is true for statements on a cluster's policy, and false for a file.
	live    bool
	dropped map[string]bool
	// pinned indexes Pins by key. It is nil until needed.
	pinned   map[string]int
	warnings []string
}

func newEditor(base *Policy) *editor {
	return &editor{Policy: base.Clone(), places: places{}, dropped: map[string]bool{}}
}

func (e *editor) warn(at position, format string, args ...any) {
	const most = 50
	if len(e.warnings) < most {
		e.warnings = append(e.warnings, at.errorf(format, args...).Error())
	}
}

// putEntity adds an entity to list, or replaces old in its place.
func putEntity[T any](e *editor, list *[]T, old *T, entity T, name string, at position) error {
	e.places[part{partEntity, name}] = at
	switch {
	case old != nil:
		*old = entity
	case len(*list) == maxEntities:
		return at.errorf("a policy may have %d workloads and as many resources", maxEntities)
	default:
		*list = append(*list, entity)
	}
	return nil
}

func (e *editor) putWorkload(w Workload, at position) error {
	return putEntity(e, &e.Workloads, e.workload(w.Name), w, w.Name, at)
}

func (e *editor) putResource(r Resource, at position) error {
	return putEntity(e, &e.Resources, e.resource(r.Name), r, r.Name, at)
}

func (e *editor) set(a assignment, others ...string) error {
	e.places[part{partSetting, a.name}] = a.valueAt
	_, err := policyFields.assign(e.Policy, a, others...)
	return err
}

func (e *editor) pinIndex(pin Pin) (int, bool) {
	if e.pinned == nil {
		e.pinned = map[string]int{}
		for i, p := range e.Pins {
			e.pinned[p.key()] = i
		}
	}
	i, ok := e.pinned[pin.key()]
	return i, ok
}

func (e *editor) pin(pin Pin, at position) {
	e.places[part{partPin, pin.key()}] = at
	if i, ok := e.pinIndex(pin); ok {
		e.Pins[i] = pin
	} else {
		e.pinned[pin.key()], e.Pins = len(e.Pins), append(e.Pins, pin)
	}
}

// unpin moves the last pin into the gap. Their order has no meaning.
func (e *editor) unpin(pin Pin) bool {
	i, ok := e.pinIndex(pin)
	if ok {
		last := e.Pins[len(e.Pins)-1]
		e.Pins[i], e.pinned[last.key()] = last, i
		e.Pins = e.Pins[:len(e.Pins)-1]
		delete(e.pinned, pin.key())
	}
	return ok
}

// finish validates the whole, and puts it in the form that every reader gives.
func (e *editor) finish() (*Policy, error) {
	for _, f := range policyFields {
		if name, isSet := f.get(e.Policy); isSet && isReference(f) && e.dropped[name.text] && e.workload(name.text) == nil {
			_ = f.set(e.Policy, literal{}) // Its queries are classified without it.
		}
	}
	for _, pin := range e.Pins {
		if e.dropped[pin.Workload] && e.workload(pin.Workload) == nil {
			return nil, e.last.errorf("user %q is pinned to %q: UNPIN the user before dropping it", pin.User, pin.Workload)
		}
	}
	if err := e.Validate(); err != nil {
		return nil, e.places.locate(err, e.last)
	}
	e.Workloads = e.parentsFirst()
	if len(e.Pins) == 0 {
		e.Pins = nil
	}
	if len(e.Resources) == 0 {
		e.Resources = nil
	}
	return e.Policy, nil
}

// parentsFirst returns the workloads of a valid policy as a walk of the tree.
func (p *Policy) parentsFirst() []Workload {
	children := map[string][]Workload{}
	for _, w := range slices.Backward(p.Workloads) {
		children[w.Parent] = append(children[w.Parent], w)
	}
	walk := make([]Workload, 0, len(p.Workloads))
	for stack := children[""]; len(stack) > 0; {
		w := stack[len(stack)-1]
		walk, stack = append(walk, w), append(stack[:len(stack)-1], children[w.Name]...)
	}
	return walk
}
