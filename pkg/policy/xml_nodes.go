package policy

import (
	"cmp"
	"maps"
	"path"
	"slices"
	"strings"

	"github.com/slotd/slotd/internal/text"
)

// ClickHouse's older configuration gives each resource a tree of nodes, and maps
// workloads to its queues with classifiers. A chain of limits that ends in a
// queue or a policy node is one workload; a policy node's children are its
// children. That works only if all resources have the same tree.

// nodeSettings are the settings that each type of node takes.
var nodeSettings = map[string][]string{
	"inflight_limit": {"max_requests", "max_cost"}, "bandwidth_limit": {"max_speed", "max_burst"}, "fair": nil, "priority": nil, "fifo": nil,
}

// chain is the workload that some nodes of one resource stand for.
type chain struct {
	// id is the names of the policy nodes' children on the way to it. It is the
	// same in every resource, whatever limits lie between.
	id, parent string
	at         position
	settings   Overrides
}

// nodeTree is the nodes of one resource.
type nodeTree struct {
	resource *element
	children map[string][]*element // by their parent's path
	chains   []chain
	queues   map[string]string // chain IDs by the path of their queue
}

func cleanPath(p string) string { return path.Join("/", strings.TrimSpace(p)) }

func newNodeTree(resource *element) (*nodeTree, error) {
	t := &nodeTree{resource: resource, children: map[string][]*element{}, queues: map[string]string{}}
	byPath := map[string]*element{}
	for _, node := range resource.all() {
		if node.name != "node" || node.path == "" || byPath[cleanPath(node.path)] != nil || len(byPath) == maxEntities {
			return nil, node.at.errorf(`expected <node path="…"> with a path of its own, and at most %d of them`, maxEntities)
		}
		node.path = cleanPath(node.path)
		byPath[node.path] = node
	}
	for _, node := range resource.all() {
		if parent := path.Dir(node.path); byPath[parent] == nil {
			return nil, node.at.errorf("node %q is below %q, which is missing: add it", text.Clip(node.path), text.Clip(parent))
		} else if node.path != "/" {
			t.children[parent] = append(t.children[parent], node)
		}
	}
	if byPath["/"] == nil {
		return nil, resource.at.errorf("resource %q has no nodes", resource.name)
	}
	return t, t.follow(byPath["/"], chain{id: "/"}, "")
}

// follow adds the chain that begins at top, and those below it. rank is the
// setting by which the policy node above it goes.
func (t *nodeTree) follow(top *element, c chain, rank string) error {
	c.at = top.at
	node, seen := top, map[string]bool{}
	for {
		kind := cmp.Or(node.child("type").text(), "fifo")
		if err := c.read(node, kind, rank); err != nil {
			return err
		}
		below := t.children[node.path]
		switch {
		case kind == "fifo" && len(below) > 0:
			return below[0].at.errorf("node %q is below a fifo, which can have no children", below[0].path)
		case kind == "fifo":
			t.queues[node.path] = c.id
			fallthrough
		case kind == "fair" || kind == "priority":
			t.chains = append(t.chains, c)
			for _, child := range below {
				next := chain{id: path.Join(c.id, path.Base(child.path)), parent: c.id}
				if err := t.follow(child, next, map[string]string{"fair": "weight", "priority": "priority"}[kind]); err != nil {
					return err
				}
			}
			return nil
		case len(below) != 1:
			return node.at.errorf("node %q has %d children, but a limit must have one", node.path, len(below))
		case seen[kind]:
			return node.at.errorf("workloads cannot express this tree: a workload has one %s, and node %q is a second in a row", kind, node.path)
		}
		seen[kind], node, rank = true, below[0], ""
	}
}

func (c *chain) read(node *element, kind, rank string) error {
	allowed, known := nodeSettings[kind]
	if !known {
		return node.child("type").contentAt.errorf("unknown type %q; %s", text.Clip(kind), nearest(kind, slices.Sorted(maps.Keys(nodeSettings))))
	}
	common := []string{"type", "weight", "priority"}
	for _, s := range node.all() {
		if s.name == rank || slices.Contains(allowed, s.name) {
			if err := override(workloadFields, &c.settings, s.assignment()); err != nil {
				return err
			}
		} else if !slices.Contains(common, s.name) {
			return s.at.errorf("a %s node has no setting %q; %s", kind, text.Clip(s.name), nearest(s.name, append(common, allowed...)))
		}
	}
	return nil
}

func (t *nodeTree) shape() []string {
	ids := make([]string, len(t.chains))
	for i, c := range t.chains {
		ids[i] = c.id
	}
	return slices.Sorted(slices.Values(ids))
}

// readNodes turns <resources> and <workload_classifiers> into workloads.
func (e *editor) readNodes(root *element) error {
	var trees []*nodeTree
	for _, resource := range root.all("resources") {
		t, err := newNodeTree(resource)
		if err != nil {
			return err
		}
		if trees = append(trees, t); !slices.Equal(t.shape(), trees[0].shape()) {
			return resource.at.errorf("workloads cannot express this tree: all resources share one hierarchy, but %q has %v and %q has %v",
				trees[0].resource.name, trees[0].shape(), resource.name, t.shape())
		}
		if err := e.putResource(Resource{Name: resource.name}, resource.at); err != nil {
			return err
		}
	}
	classifiers := root.all("workload_classifiers")
	if len(trees) == 0 && len(classifiers) == 0 {
		return nil
	}
	if len(trees) == 0 {
		e.warn(classifiers[0].at, "the file has no <resources>, so these workloads have no limits")
		trees = append(trees, impliedTree(classifiers))
	}
	users, err := classify(classifiers, trees)
	if err != nil {
		return err
	}
	return e.addChains(trees, users)
}

// impliedTree has a queue below the root for each that the classifiers name.
func impliedTree(classifiers []*element) *nodeTree {
	t := &nodeTree{chains: []chain{{id: "/", at: classifiers[0].at}}, queues: map[string]string{}}
	added := map[string]bool{"/": true}
	for _, classifier := range classifiers {
		for _, queue := range classifier.all() {
			id := path.Join("/", path.Base(cleanPath(queue.text())))
			if t.queues[cleanPath(queue.text())] = id; !added[id] {
				added[id], t.chains = true, append(t.chains, chain{id: id, parent: "/", at: queue.at})
			}
		}
	}
	return t
}

// classify returns the classifiers that use each chain.
func classify(classifiers []*element, trees []*nodeTree) (map[string][]*element, error) {
	users := map[string][]*element{}
	for _, classifier := range classifiers {
		id := ""
		for _, queue := range classifier.all() {
			i := slices.IndexFunc(trees, func(t *nodeTree) bool { return t.resource == nil || t.resource.name == queue.name })
			if i < 0 {
				return nil, queue.at.errorf("there is no resource %q in <resources>", text.Clip(queue.name))
			}
			found, ok := trees[i].queues[cleanPath(queue.text())]
			if !ok {
				return nil, queue.contentAt.errorf("%q is no queue of %s; %s", text.Clip(queue.text()), queue.name,
					nearest(queue.text(), slices.Sorted(maps.Keys(trees[i].queues))))
			}
			if id != "" && found != id {
				return nil, queue.at.errorf("workloads cannot express this: %q uses queue %s of one resource and %s of another", classifier.name, id, found)
			}
			id = found
		}
		if id == "" {
			return nil, classifier.at.errorf("classifier %q names no queue", classifier.name)
		}
		users[id] = append(users[id], classifier)
	}
	return users, nil
}

// addChains names a queue after its classifier. Classifiers that share a queue
// become its children, except "default", which becomes default_workload.
func (e *editor) addChains(trees []*nodeTree, users map[string][]*element) error {
	reserved, names := map[string]bool{}, map[string]string{}
	for classifiers := range maps.Values(users) {
		for _, classifier := range classifiers {
			reserved[classifier.name] = true
		}
	}
	for _, c := range trees[0].chains {
		own := users[c.id]
		if len(own) > 1 {
			own = slices.DeleteFunc(slices.Clone(own), func(classifier *element) bool { return classifier.name == "default" })
		}
		name := cmp.Or(strings.Trim(path.Base(c.id), "/"), "all")
		if len(own) == 1 {
			name = own[0].name
		} else {
			for taken, _ := e.existing(name); taken != "" || reserved[name]; taken, _ = e.existing(name) {
				name = cmp.Or(names[c.parent], "root") + "_" + name
			}
		}
		if names[c.id] = name; len(own) < len(users[c.id]) {
			e.DefaultWorkload = name
		}
		workloads := []Workload{mergeChains(Workload{Name: name, Parent: names[c.parent]}, c.id, trees)}
		for i := 0; len(own) > 1 && i < len(own); i++ {
			workloads = append(workloads, Workload{Name: own[i].name, Parent: name})
		}
		for _, w := range workloads {
			if e.workload(w.Name) != nil {
				return c.at.errorf("classifier %q is defined twice: keep one", w.Name)
			}
			if err := e.putWorkload(w, c.at); err != nil {
				return err
			}
		}
	}
	return nil
}

// mergeChains gives w the settings that all resources agree on, and the rest FOR each.
func mergeChains(w Workload, id string, trees []*nodeTree) Workload {
	each := make([]Overrides, len(trees))
	for i, t := range trees {
		each[i] = t.chains[slices.IndexFunc(t.chains, func(c chain) bool { return c.id == id })].settings
	}
	agreed := maps.Clone(each[0])
	maps.DeleteFunc(agreed, func(name string, value float64) bool {
		return slices.ContainsFunc(each, func(o Overrides) bool { other, isSet := o[name]; return !isSet || other != value })
	})
	w = w.With(agreed)
	for i, own := range each {
		if maps.DeleteFunc(own, func(name string, _ float64) bool { _, shared := agreed[name]; return shared }); len(own) > 0 {
			put(&w.For, trees[i].resource.name, own)
		}
	}
	return w
}
