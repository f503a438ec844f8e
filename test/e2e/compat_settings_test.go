//go:build system

package e2e

import (
	"encoding/json"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/slotd/slotd/internal/testkit"
)

func flagFacts(t *testing.T, tree, _ *sourceTree) factSet {
	facts := factSet{}
	for line := range strings.Lines(spawn(t, nil, tree.binary, "surface", "commands").wantExit(0)) {
		facts.add(strings.TrimSpace(line))
	}
	return facts
}

// variableName has an underscore, which keywords lack.
var variableName = regexp.MustCompile(`^[A-Z][A-Z0-9]*_[A-Z0-9_]*$`)

// variableFacts leaves the variables of flags to flagFacts.
func variableFacts(t *testing.T, tree, offered *sourceTree) factSet {
	facts := factSet{}
	presetVariables := strings.Fields(spawn(t, nil, offered.binary, "surface", "variables").wantExit(0))
	addPresetFacts(t, facts, tree, presetVariables)

	// Secrets and the settings for tracing show in no report. Other tests cover what they do.
	for _, name := range tree.literals(t, variableName) {
		if !slices.ContainsFunc(presetVariables, func(whole string) bool { return strings.Contains(whole, name) }) {
			facts.add("the source names", name)
		}
	}

	c := clusterOf(t, tree)
	for line := range strings.Lines(spawn(t, nil, tree.binary, "run", "--server", c.via.HTTP, "--", "env").wantExit(0)) {
		if name, _, _ := strings.Cut(line, "="); strings.HasPrefix(name, "SLOTD_TICKET") {
			facts.add("slotd run sets", name)
		}
	}
	return facts
}

// trialValues has one that each variable of the presets takes, and that is not its default.
var trialValues = []string{"13", "0.25", "20000", "false", "true", "org"}

// addPresetFacts adds what the presets are by default, and what each variable changes in them.
func addPresetFacts(t *testing.T, facts factSet, tree *sourceTree, variables []string) {
	for _, preset := range []string{"openobserve", "nano", "loki"} {
		defaults, _ := settingsUnder(t, tree, "SLOTD_PRESET="+preset)
		for setting := range defaults {
			facts.add("by default", preset, "has", setting)
		}
	}
	for _, name := range variables {
		if _, refusal := settingsUnder(t, tree, name+"=?"); strings.Contains(refusal, name) {
			facts.add("a wrong", name, "is refused")
		}
		base := testkit.Environ("MAX_NODES_PER_QUERY=2") // Some have an effect only with slots on.
		if strings.HasPrefix(name, "SEARCH_") {
			base = []string{"SLOTD_PRESET=nano"}
		}
		defaults, _ := settingsUnder(t, tree, base...)
		for _, value := range trialValues {
			settings, _ := settingsUnder(t, tree, append(base, name+"="+value)...)
			changed := settings.without(defaults)
			for _, setting := range changed {
				facts.add(name+"="+value, "gives", setting)
			}
			if len(changed) > 0 {
				break
			}
		}
	}
}

// settingsUnder returns the start-up policy and a node's slots under env, or why env is refused.
func settingsUnder(t *testing.T, tree *sourceTree, env ...string) (settings factSet, refusal string) {
	check := spawn(t, env, tree.binary, "policy", "check", "--json", writeFile(t, "policy.sql", "CREATE WORKLOAD extra IN all"))
	capacity := spawn(t, env, tree.binary, "capacity", "--json", "--cpu", "16", "--memory", "64GiB")
	<-check.exited
	<-capacity.exited
	if !check.cmd.ProcessState.Success() || !capacity.cmd.ProcessState.Success() {
		return nil, check.stderr.String() + capacity.stderr.String()
	}
	settings = factSet{}
	addLeaves(settings, "policy", parse[map[string]json.RawMessage](t, check.stdout.String())["policy"])
	addLeaves(settings, "slots", parse[map[string]json.RawMessage](t, capacity.stdout.String())["slots"])
	return settings, ""
}

// addLeaves adds "path = value" for each plain value in a JSON document.
func addLeaves(facts factSet, path string, value json.RawMessage) {
	var object map[string]json.RawMessage
	var array []json.RawMessage
	if json.Unmarshal(value, &object) != nil && json.Unmarshal(value, &array) != nil {
		facts.add(path, "=", string(value))
	}
	for key, field := range object {
		addLeaves(facts, path+"."+key, field)
	}
	for i, element := range array {
		addLeaves(facts, path+"."+strconv.Itoa(i), element)
	}
}
