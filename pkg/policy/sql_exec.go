package policy

import (
	"errors"
	"slices"
	"strings"

	"github.com/slotd/slotd/internal/text"
)

// Exec returns the policy that SQL statements make of p, which it leaves as it
// is. Either all statements apply, or it returns an error.
func (p *Policy) Exec(sql []byte) (*Policy, error) {
	source, err := decode(sql)
	if err != nil {
		return nil, err
	}
	statements, err := parseSQL(source, position{1, 1}, false)
	if err != nil {
		return nil, err
	}
	if len(statements) == 0 {
		return nil, errors.New("there is no statement: give one, such as CREATE WORKLOAD all")
	}
	e := newEditor(p)
	e.live = true
	if err := e.exec(statements); err != nil {
		return nil, err
	}
	return e.finish()
}

func readSQL(source string, base *Policy) (*Policy, error) {
	statements, err := parseSQL(source, position{1, 1}, false)
	if err != nil {
		return nil, err
	}
	if len(statements) == 0 {
		return nil, errEmpty
	}
	if makesRoot(statements, base) {
		base = &Policy{}
	}
	e := newEditor(base)
	if err := e.exec(statements); err != nil {
		return nil, err
	}
	return e.finish()
}

// makesRoot is not true of OR REPLACE or IF NOT EXISTS for a workload of base.
func makesRoot(statements []statement, base *Policy) bool {
	return slices.ContainsFunc(statements, func(s statement) bool {
		return s.verb == "CREATE" && s.noun == "WORKLOAD" && s.target.text == "" && (!s.replace && !s.lenient || base.workload(s.name.text) == nil)
	})
}

func (e *editor) exec(statements []statement) error {
	for _, s := range statements {
		var err error
		switch e.last = s.at; s.verb {
		case "CREATE":
			err = e.create(s)
		case "DROP":
			err = e.drop(s)
		case "LOCK":
			err = e.lock(s)
		case "SET":
			for _, c := range s.settings {
				err = errors.Join(err, e.set(c.assignment))
			}
		case "PIN":
			e.pin(Pin{s.name.text, s.org, s.target.text}, s.target.at)
		case "UNPIN":
			if !e.unpin(Pin{User: s.name.text, Org: s.org}) {
				err = s.name.at.errorf("user %q is not pinned there", text.Clip(s.name.text))
			}
		case "CLEAR":
			e.Policy, e.pinned = &Policy{}, nil
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// existing returns the kind of what has that name, as a noun of SQL, and its lock.
func (e *editor) existing(name string) (noun string, locked *bool) {
	if w := e.workload(name); w != nil {
		return "WORKLOAD", &w.Locked
	}
	if r := e.resource(name); r != nil {
		return "RESOURCE", &r.Locked
	}
	return "", nil
}

// changeable checks that the statement's entity exists, is of its kind, and may be changed.
func (e *editor) changeable(s statement) error {
	switch noun, locked := e.existing(s.name.text); {
	case noun != s.noun && s.noun == "WORKLOAD":
		return s.name.at.errorf("cannot change %v", e.noWorkload(s.name.text))
	case noun != s.noun:
		return s.name.at.errorf("cannot change %v", e.noResource(s.name.text))
	case *locked && e.live:
		return s.name.at.errorf("%v", lockedError(s.name.text))
	}
	return nil
}

func (e *editor) create(s statement) error {
	if noun, _ := e.existing(s.name.text); noun != "" {
		if s.lenient {
			return nil
		}
		// A file may define anew what its base has, so that it can be applied twice.
		if _, inText := e.places[part{partEntity, s.name.text}]; !s.replace && (e.live || inText) {
			return s.name.at.errorf("there is a %s %q already: use another name, or CREATE OR REPLACE", strings.ToLower(noun), s.name.text)
		}
		if err := e.changeable(s); err != nil {
			return err
		}
	}
	if s.noun == "RESOURCE" {
		r := Resource{Name: s.name.text, Operations: s.operations}
		if old := e.resource(r.Name); old != nil && old.unit() != r.unit() {
			return s.name.at.errorf("resource %q counts %s and cannot be made to count %s: drop it first", r.Name, old.unit(), r.unit())
		}
		return e.checked(e.putResource(r, s.name.at), e.validateResources)
	}
	w := Workload{Name: s.name.text, Parent: s.target.text}
	if w.Parent != "" && e.workload(w.Parent) == nil {
		return s.target.at.errorf("workload %q is in %v", w.Name, e.noWorkload(w.Parent))
	}
	for _, c := range s.settings {
		if c.resource.text != "" && e.resource(c.resource.text) == nil {
			return c.resource.at.errorf("the setting is FOR %v", e.noResource(c.resource.text))
		}
		if err := c.applyTo(&w); err != nil {
			return err
		}
	}
	return e.checked(e.putWorkload(w, s.name.at), e.validateTree)
}

// checked blames the present statement for what validate finds after it.
func (e *editor) checked(err error, validate func() error) error {
	if err != nil {
		return err
	}
	return places{}.locate(validate(), e.last)
}

func (c clause) applyTo(w *Workload) error {
	overrideIn := func(all *map[string]Overrides, target string, fs fields[Workload]) error {
		o := (*all)[target]
		err := override(fs, &o, c.assignment)
		put(all, target, o)
		return err
	}
	switch {
	case c.engine:
		value, err := c.value.word()
		if err = errors.Join(err, checkEngineSetting(c.name, value)); err != nil {
			return c.nameAt.errorf("%v", err)
		}
		put(&w.EngineSettings, c.name, value)
		return nil
	case c.org.kind != tokenEnd:
		return overrideIn(&w.Orgs, c.org.text, orgFields)
	case c.resource.kind != tokenEnd:
		return overrideIn(&w.For, c.resource.text, workloadFields)
	}
	_, err := workloadFields.assign(w, c.assignment)
	return err
}

func (e *editor) drop(s statement) error {
	name := s.name.text
	if noun, _ := e.existing(name); noun == "" && s.lenient {
		return nil
	}
	if err := e.changeable(s); err != nil {
		return err
	}
	for _, w := range e.Workloads {
		if _, uses := w.For[name]; uses || w.Parent == name {
			return s.name.at.errorf("workload %q refers to %q: drop or change that first", w.Name, name)
		}
	}
	e.Workloads = slices.DeleteFunc(e.Workloads, func(w Workload) bool { return w.Name == name })
	e.Resources = slices.DeleteFunc(e.Resources, func(r Resource) bool { return r.Name == name })
	e.dropped[name] = true
	return nil
}

func (e *editor) lock(s statement) error {
	if e.live {
		return s.at.errorf("only a leader's start-up file can lock: put the statement there")
	}
	if err := e.changeable(s); err != nil {
		return err
	}
	_, locked := e.existing(s.name.text)
	*locked = true
	return nil
}
