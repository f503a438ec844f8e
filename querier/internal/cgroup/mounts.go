package cgroup

import (
	"fmt"
	"path"
	"slices"
	"strings"
)

// dirs returns the directories of the process's cgroup for a controller and of
// its ancestors, innermost first, through every mount that shows them.
func (r *Reader) dirs(controller string) ([]string, error) {
	memberships, err := read(r.FS, "proc/self/cgroup")
	if err != nil {
		return nil, fmt.Errorf("cannot read /proc/self/cgroup: %w", err)
	}
	mountinfo, err := read(r.FS, "proc/self/mountinfo")
	if err != nil {
		return nil, fmt.Errorf("cannot read /proc/self/mountinfo: %w", err)
	}
	group, v1 := findGroup(memberships, controller)
	if group == "" {
		return nil, nil
	}
	var dirs []string
	for line := range strings.Lines(mountinfo) {
		m, ok := parseMount(line)
		if !ok || !m.serves(controller, v1) {
			continue
		}
		inside, ok := below(m.root, group)
		for ; ok; inside, ok = path.Dir(inside), inside != "/" {
			dirs = append(dirs, path.Join(".", m.point, inside))
		}
	}
	if len(dirs) == 0 && controller != "cpuset" {
		r.Warnings = append(r.Warnings, fmt.Sprintf(
			"no mount shows the process's %s cgroup %q, so a limit there goes unseen; if it has one, set --%[1]s", controller, group))
	}
	return dirs, nil
}

// findGroup reads lines of ID:CONTROLLERS:PATH, where the path may have colons
// too. A controller is in version 2 only if no version 1 hierarchy has it.
func findGroup(memberships, controller string) (group string, v1 bool) {
	for line := range strings.SplitSeq(memberships, "\n") {
		parts := strings.SplitN(line, ":", 3)
		switch {
		case len(parts) < 3:
		case slices.Contains(strings.Split(parts[1], ","), controller):
			return parts[2], true
		case parts[0] == "0" && parts[1] == "":
			group = parts[2]
		}
	}
	return group, false
}

type mount struct {
	// root is the cgroup that appears at point.
	root, point     string
	fsType, options string
}

var unescape = strings.NewReplacer(`\040`, " ", `\011`, "\t", `\012`, "\n", `\134`, `\`)

// parseMount reads a line of mountinfo: six fields, any number of optional
// ones, a dash, then type, source and options. The source may be empty.
func parseMount(line string) (mount, bool) {
	before, after, _ := strings.Cut(line, " - ")
	head, tail := strings.Fields(before), strings.Fields(after)
	if len(head) < 5 || len(tail) < 2 {
		return mount{}, false
	}
	return mount{unescape.Replace(head[3]), unescape.Replace(head[4]), tail[0], tail[len(tail)-1]}, true
}

func (m mount) serves(controller string, v1 bool) bool {
	if v1 {
		return m.fsType == "cgroup" && slices.Contains(strings.Split(m.options, ","), controller)
	}
	return m.fsType == "cgroup2"
}

// below returns group as seen from root, if it is inside. The limits of a
// cgroup that the process is outside of do not bind it.
func below(root, group string) (string, bool) {
	inside, ok := strings.CutPrefix(group+"/", strings.TrimSuffix(root, "/")+"/")
	if !ok || slices.Contains(strings.Split(inside, "/"), "..") {
		return "", false
	}
	return path.Join("/", inside), true
}
