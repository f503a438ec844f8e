package policy

import (
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
)

var plainName = regexp.MustCompile(`^[A-Za-z_][A-Za-z0-9_]*$`)

func quote(s, mark string) string {
	return mark + strings.NewReplacer(`\`, `\\`, mark, mark+mark).Replace(s) + mark
}

func identifier(name string) string {
	if plainName.MatchString(name) && !strings.EqualFold(name, "if") {
		return name
	}
	return quote(name, "`")
}

func (l literal) sql() string {
	if l.kind == numeric || l.kind == bare {
		return l.text
	}
	return quote(l.text, "'")
}

func assignments[T any](fs fields[T], of *T) (clauses []string) {
	for _, f := range fs {
		if value, isSet := f.get(of); isSet {
			clauses = append(clauses, f.name+" = "+value.sql())
		}
	}
	return clauses
}

func overrideClauses(all map[string]Overrides, target func(string) string) (clauses []string) {
	for _, key := range slices.Sorted(maps.Keys(all)) {
		for _, name := range slices.Sorted(maps.Keys(all[key])) {
			clauses = append(clauses, fmt.Sprintf("%s = %s FOR %s", name, number(all[key][name]).text, target(key)))
		}
	}
	return clauses
}

// SQL returns the statement that creates the workload.
func (w Workload) SQL() string {
	sql := "CREATE WORKLOAD " + identifier(w.Name)
	if w.Parent != "" {
		sql += " IN " + identifier(w.Parent)
	}
	clauses := slices.Concat(assignments(workloadFields, &w), overrideClauses(w.For, identifier),
		overrideClauses(w.Orgs, func(org string) string { return "ORG " + quote(org, "'") }))
	for _, name := range slices.Sorted(maps.Keys(w.EngineSettings)) {
		value := literal{w.EngineSettings[name], quoted}
		if strings.Trim(value.text, "0123456789") == "" {
			value.kind = numeric
		}
		clauses = append(clauses, "engine."+name+" = "+value.sql())
	}
	if len(clauses) > 0 {
		sql += " SETTINGS " + strings.Join(clauses, ", ")
	}
	return sql
}

// SQL returns the statement that creates the resource.
func (r Resource) SQL() string {
	operations := make([]string, len(r.Operations))
	for i, op := range r.Operations {
		operations[i] = op.String()
	}
	return fmt.Sprintf("CREATE RESOURCE %s (%s)", identifier(r.Name), strings.Join(operations, ", "))
}

// SQL returns statements that load as the same policy, one a line. p must be valid.
func (p *Policy) SQL() string {
	var lines, locks []string
	if len(p.Workloads) == 0 {
		lines = append(lines, "CLEAR POLICY") // A file without a root would add to the preset.
	}
	for _, r := range p.Resources {
		if lines = append(lines, r.SQL()); r.Locked {
			locks = append(locks, "LOCK RESOURCE "+identifier(r.Name))
		}
	}
	for _, w := range p.parentsFirst() {
		if lines = append(lines, w.SQL()); w.Locked {
			locks = append(locks, "LOCK WORKLOAD "+identifier(w.Name))
		}
	}
	for _, clause := range assignments(policyFields, p) {
		lines = append(lines, "SET "+clause)
	}
	for _, pin := range p.Pins {
		user := quote(pin.User, "'")
		if pin.Org != "" {
			user += " IN ORG " + quote(pin.Org, "'")
		}
		lines = append(lines, fmt.Sprintf("PIN USER %s TO WORKLOAD %s", user, identifier(pin.Workload)))
	}
	return strings.Join(append(lines, locks...), ";\n") + ";\n"
}
