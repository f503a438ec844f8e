package policy

import (
	"cmp"
	"slices"

	"github.com/slotd/slotd/internal/text"
)

// xmlSections are the parts of ClickHouse's configuration that bear on a policy,
// besides policyFields. The rest of it is passed over.
var xmlSections = []string{"resources_and_workloads", "resources", "workload_classifiers", "storage_configuration", "profiles", "users"}

func readXML(source string, base *Policy) (*Policy, []string, error) {
	root, err := parseXML(source)
	if err != nil {
		return nil, nil, err
	}
	if slices.Contains(xmlSections, root.name) {
		root = &element{children: []*element{root}, at: root.at}
	}
	var statements []statement
	for _, section := range root.all() {
		if section.name == "resources_and_workloads" {
			more, err := parseSQL(section.content.String(), section.contentAt, true)
			if err != nil {
				return nil, nil, err
			}
			statements = append(statements, more...)
		}
	}
	hasNodes := len(root.all("resources"))+len(root.all("workload_classifiers")) > 0
	if hasNodes || makesRoot(statements, base) {
		base = &Policy{}
	}
	e := newEditor(base)
	e.last = root.at
	if err := e.readNodes(root); err != nil {
		return nil, nil, err
	}
	if err := e.exec(statements); err != nil {
		return nil, nil, err
	}
	for _, s := range statements {
		if _, locked := e.existing(s.name.text); s.verb == "CREATE" && locked != nil {
			*locked = true // As in ClickHouse, SQL cannot change what the configuration defines.
		}
	}
	e.readPins(root)
	if err := cmp.Or(e.readDisks(root), e.readSettings(root)); err != nil {
		return nil, nil, err
	}
	if len(e.places) == 0 {
		return nil, nil, root.at.errorf("nothing in it bears on a policy: expected <resources_and_workloads>, <resources> or a setting")
	}
	p, err := e.finish()
	return p, e.warnings, err
}

func (e *editor) readSettings(root *element) error {
	known := append(policyFields.names(), xmlSections...)
	for _, child := range root.all() {
		if f, isSetting := policyFields.find(child.name); isSetting {
			if isReference(f) && child.text() == "default" && e.workload("default") == nil {
				continue // That is ClickHouse's way to leave it unset.
			}
			if err := e.set(child.assignment()); err != nil {
				return err
			}
		} else if name, edits := text.Nearest(child.name, known); edits > 0 && edits <= 2 {
			e.warn(child.at, "<%s> is passed over; did you mean <%s>?", text.Clip(child.name), name)
		}
	}
	return nil
}

// readDisks gives resources the disks that name them.
func (e *editor) readDisks(root *element) error {
	for _, disk := range root.all("storage_configuration", "disks") {
		for _, use := range disk.all() {
			kind := map[string]OperationKind{"read_resource": OpRead, "write_resource": OpWrite}[use.name]
			if kind == "" {
				continue
			}
			r, op := cmp.Or(e.resource(use.text()), &Resource{Name: use.text()}), Operation{kind, disk.name}
			if !slices.Contains(r.Operations, op) {
				r.Operations = append(r.Operations, op)
			}
			if err := e.putResource(*r, use.at); err != nil {
				return err
			}
		}
	}
	for i, r := range e.Resources {
		if len(r.Operations) == 0 {
			e.Resources[i].Operations = []Operation{{OpRead, r.Name}, {OpWrite, r.Name}}
			e.warn(e.places[part{partEntity, r.Name}], "no disk names resource %q, so it stands for a disk of its own name", r.Name)
		}
	}
	return nil
}

// readPins pins the users whose profile makes the setting workload constant.
func (e *editor) readPins(root *element) {
	profiles := map[string]*element{}
	for _, profile := range root.all("profiles") {
		profiles[profile.name] = profile
	}
	for _, user := range root.all("users") {
		profile := profiles[user.child("profile").text()]
		workload, constraint := profile.child("workload"), profile.child("constraints").child("workload")
		switch {
		case workload == nil:
		case constraint.child("const") != nil || constraint.child("readonly") != nil:
			e.pin(Pin{User: user.name, Workload: workload.text()}, workload.at)
		default:
			e.warn(workload.at, "user %q is not pinned, because no constraint makes this workload constant", user.name)
		}
	}
}
