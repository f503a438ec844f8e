//go:build system

package e2e

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/slotd/slotd/internal/testkit"
)

// laterRelease builds a slotd to which max_waiting_queries is a new feature.
func laterRelease(t *testing.T) string {
	t.Helper()
	dir, replaced := t.TempDir(), map[string]string{}
	for file, change := range map[string][2]string{
		"feature.go": {"return Set{", `return Set{"max_waiting_queries", `},
		"policy.go":  {"\tmax_waiting_queries ", "\t"},
	} {
		original, err := filepath.Abs("../../internal/feature/" + file)
		testkit.OK(t, err)
		source, err := os.ReadFile(original)
		testkit.OK(t, err)
		testkit.Equal(t, "the places to change in "+file, strings.Count(string(source), change[0]), 1)
		replaced[original] = filepath.Join(dir, file)
		testkit.OK(t, os.WriteFile(replaced[original], []byte(strings.Replace(string(source), change[0], change[1], 1)), 0o600))
	}
	mapping, err := json.Marshal(map[string]map[string]string{"Replace": replaced})
	testkit.OK(t, err)
	overlay, program := filepath.Join(dir, "overlay.json"), filepath.Join(dir, "slotd")
	testkit.OK(t, os.WriteFile(overlay, mapping, 0o600))
	runIn(t, "../..", "go", "build", "-overlay", overlay, "-o", program, "./cmd/slotd")
	return program
}

func TestSystemAPolicyIsKeptFromMembersThatWouldMisreadIt(t *testing.T) {
	const statement = "CREATE WORKLOAD etl IN all SETTINGS max_waiting_queries = 1"
	later, c := laterRelease(t), newCluster(t, 0, 0)
	c.via = c.startWith(later, "leader", "new").ready("leader")
	for _, role := range []string{"leader", "agent"} {
		old := c.startWith(release1(t), role, "old").ready(role)
		refusal := role + " old is of a release that does not understand max_waiting_queries: upgrade it first"
		testkit.Contains(t, c.via.call(409, "POST", "/v1/sql", statement).body, refusal)
		newcomer := c.startWith(later, "leader", "nano", "--preset", "nano")
		newcomer.wantExit(1)
		testkit.Contains(t, newcomer.stderr.String(), refusal)
		old.signal(syscall.SIGTERM)
		old.wantExit(0)
	}
	c.via.call(200, "POST", "/v1/sql", statement)

	for _, role := range []string{"leader", "agent"} {
		current := c.start(role, "current")
		current.wantExit(1)
		testkit.Contains(t, current.stderr.String(), "cannot follow version 1 of the policy", "max_waiting_queries")
	}
	c.startWith(release1(t), "agent", "old").ready("agent")
	c.awaitStatus(func(s status) error {
		warned := slices.ContainsFunc(s.Warnings, func(w string) bool { return strings.Contains(w, "does not follow the policy: agent old") })
		return testkit.Same(fmt.Sprint("a warning among ", s.Warnings), warned, true)
	})
}
