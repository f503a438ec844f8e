package policy

import (
	"cmp"
	"slices"

	"go.yaml.in/yaml/v4"

	"github.com/slotd/slotd/internal/setting"
	"github.com/slotd/slotd/internal/text"
)

// maxYAMLVisits bounds the nodes read, which aliases can make far more than a
// file has.
const maxYAMLVisits = 1 << 20

// yamlReader walks a tree of YAML or JSON. It keeps its first error, and then
// finds everything empty.
type yamlReader struct {
	err    error
	visits int
}

// member is a key of a mapping with its value.
type member struct {
	name  string
	at    position
	value *yaml.Node
}

func readYAML(source string, format Format, base *Policy) (*Policy, error) {
	parse := parseYAML
	if format == FormatJSON {
		parse = parseJSON
	}
	root, err := parse(source)
	if err != nil || root == nil {
		return nil, cmp.Or(err, errEmpty)
	}
	r := &yamlReader{}
	top := r.members(root, "a policy", 0)
	// etcd and GET /v1/policy wrap the policy in what they know of it.
	if i := slices.IndexFunc(top, func(m member) bool { return m.name == "policy" }); i >= 0 {
		top = r.members(top[i].value, "a policy", 0)
	}
	if r.isWhole(top) {
		base = &Policy{}
	}
	e := newEditor(base)
	e.last = placeOf(root)
	for _, m := range top {
		r.topLevel(e, m)
	}
	if r.err != nil {
		return nil, r.err
	}
	if len(top) == 0 {
		return nil, errEmpty
	}
	return e.finish()
}

func (r *yamlReader) fail(err error) {
	if r.err == nil {
		r.err = err
	}
}

// open returns the node behind an alias, if it is of the kind wanted.
func (r *yamlReader) open(n *yaml.Node, kind yaml.Kind, what, shape string) (*yaml.Node, bool) {
	at := placeOf(n)
	if n.Kind == yaml.AliasNode {
		n = n.Alias
	}
	if r.visits += 1 + len(n.Content); r.visits > maxYAMLVisits {
		r.fail(at.errorf("the aliases expand to over %d values: use fewer", maxYAMLVisits))
	}
	if n.Kind != kind || isNull(n) {
		r.fail(at.errorf("%s must be %s", what, shape))
	}
	return n, r.err == nil
}

func (r *yamlReader) scalar(n *yaml.Node, what string) string {
	if n, ok := r.open(n, yaml.ScalarNode, what, "a single value"); ok {
		return n.Value
	}
	return ""
}

func (r *yamlReader) items(n *yaml.Node, what string) []*yaml.Node {
	if n, ok := r.open(n, yaml.SequenceNode, what, `a list, with "- " before each item`); ok {
		return n.Content
	}
	return nil
}

// members returns a mapping's keys, those merged in with "<<" first.
func (r *yamlReader) members(n *yaml.Node, what string, depth int) []member {
	if depth > maxNesting {
		r.fail(placeOf(n).errorf("the merges are nested over %d deep", maxNesting))
	}
	n, ok := r.open(n, yaml.MappingNode, what, `a mapping of "name: value" pairs`)
	var merged, own []member
	seen := map[string]bool{}
	for i := 0; ok && i+1 < len(n.Content); i += 2 {
		key, value := n.Content[i], n.Content[i+1]
		m := member{r.scalar(key, "a key"), placeOf(key), value}
		switch {
		case key.ShortTag() == "!!merge" && value.Kind == yaml.SequenceNode:
			for _, source := range value.Content {
				merged = append(merged, r.members(source, "what is merged", depth+1)...)
			}
		case key.ShortTag() == "!!merge":
			merged = append(merged, r.members(value, "what is merged", depth+1)...)
		case seen[m.name]:
			r.fail(m.at.errorf("%q is given twice: keep one", text.Clip(m.name)))
		default:
			seen[m.name], own = true, append(own, m)
		}
	}
	merged = slices.DeleteFunc(merged, func(m member) bool {
		defer func() { seen[m.name] = true }()
		return seen[m.name]
	})
	return append(merged, own...)
}

func (r *yamlReader) assignment(m member) assignment {
	return assignment{m.name, literal{r.scalar(m.value, text.Clip(m.name)), untyped}, m.at, placeOf(m.value)}
}

// isWhole reports whether the workloads have a root among them, or are none.
func (r *yamlReader) isWhole(top []member) bool {
	i := slices.IndexFunc(top, func(m member) bool { return m.name == "workloads" })
	if i < 0 {
		return false
	}
	workloads := r.items(top[i].value, "workloads")
	return len(workloads) == 0 || slices.ContainsFunc(workloads, func(w *yaml.Node) bool {
		return !slices.ContainsFunc(r.members(w, "a workload", 0), func(m member) bool { return m.name == "parent" && m.value.Value != "" && !isNull(m.value) })
	})
}

func (r *yamlReader) topLevel(e *editor, m member) {
	lists := map[string]func(*editor, *yaml.Node){"workloads": r.workload, "resources": r.resource, "pinned_users": r.pin}
	if read := lists[m.name]; read == nil {
		if _, known := policyFields.find(m.name); known {
			r.fail(e.set(r.assignment(m)))
		} else {
			r.fail(e.set(assignment{name: m.name, nameAt: m.at}, "workloads", "resources", "pinned_users"))
		}
	} else if !isNull(m.value) {
		for _, item := range r.items(m.value, m.name) {
			read(e, item)
		}
	}
}

// define checks that an entity has a name, and one that the file has not used.
func (r *yamlReader) define(e *editor, name string, at position) bool {
	if _, twice := e.places[part{partEntity, name}]; twice {
		r.fail(at.errorf("%q is defined twice: workloads and resources each need a name of their own", text.Clip(name)))
	} else if name == "" {
		r.fail(at.errorf("the name is missing"))
	}
	return r.err == nil
}

func (r *yamlReader) locked(m member) bool {
	locked, err := setting.Bool(r.scalar(m.value, m.name))
	if err != nil {
		r.fail(placeOf(m.value).errorf("locked cannot be %q: %v", text.Clip(m.value.Value), err))
	}
	return locked
}

func (r *yamlReader) workload(e *editor, n *yaml.Node) {
	var w Workload
	for _, m := range r.members(n, "a workload", 0) {
		switch m.name {
		case "name":
			w.Name = r.scalar(m.value, m.name)
		case "parent":
			if !isNull(m.value) {
				w.Parent = r.scalar(m.value, m.name)
			}
		case "locked":
			w.Locked = r.locked(m)
		case "engine_settings":
			for _, s := range r.members(m.value, m.name, 0) {
				r.fail(clause{assignment: r.assignment(s), engine: true}.applyTo(&w))
			}
		case "settings", "children", "workloads":
			r.fail(m.at.errorf("a workload has no %q: settings stand beside its name, and children are further items with a parent", m.name))
		case "for":
			w.For = r.overrides(m, workloadFields)
		case "orgs":
			w.Orgs = r.overrides(m, orgFields)
		default:
			a := assignment{name: m.name, nameAt: m.at}
			if _, known := workloadFields.find(m.name); known {
				a = r.assignment(m)
			}
			_, err := workloadFields.assign(&w, a, "name", "parent", "locked", "engine_settings", "for", "orgs")
			r.fail(err)
		}
	}
	if r.define(e, w.Name, placeOf(n)) {
		r.fail(e.putWorkload(w, placeOf(n)))
	}
}

func (r *yamlReader) overrides(m member, fs fields[Workload]) (all map[string]Overrides) {
	for _, target := range r.members(m.value, m.name, 0) {
		var o Overrides
		for _, s := range r.members(target.value, text.Clip(target.name), 0) {
			r.fail(override(fs, &o, r.assignment(s)))
		}
		if len(o) > 0 {
			put(&all, target.name, o)
		}
	}
	return all
}

func (r *yamlReader) unknown(m member, known ...string) {
	r.fail(m.at.errorf("unknown key %q; %s", text.Clip(m.name), nearest(m.name, known)))
}

func (r *yamlReader) resource(e *editor, n *yaml.Node) {
	var resource Resource
	for _, m := range r.members(n, "a resource", 0) {
		switch m.name {
		case "name":
			resource.Name = r.scalar(m.value, m.name)
		case "locked":
			resource.Locked = r.locked(m)
		case "operations":
			for _, item := range r.items(m.value, m.name) {
				var op Operation
				if err := op.UnmarshalText([]byte(r.scalar(item, "an operation"))); err != nil {
					r.fail(placeOf(item).errorf("%v", err))
				}
				resource.Operations = append(resource.Operations, op)
			}
		default:
			r.unknown(m, "name", "locked", "operations")
		}
	}
	if r.define(e, resource.Name, placeOf(n)) {
		r.fail(e.putResource(resource, placeOf(n)))
	}
}

func (r *yamlReader) pin(e *editor, n *yaml.Node) {
	var pin Pin
	for _, m := range r.members(n, "a pinned user", 0) {
		if target := map[string]*string{"user": &pin.User, "org": &pin.Org, "workload": &pin.Workload}[m.name]; target != nil {
			*target = r.scalar(m.value, m.name)
		} else {
			r.unknown(m, "user", "org", "workload")
		}
	}
	if _, twice := e.places[part{partPin, pin.key()}]; twice {
		r.fail(placeOf(n).errorf("user %q is pinned twice: keep one", text.Clip(pin.User)))
	}
	e.pin(pin, placeOf(n))
}
