//go:build system

package e2e

import (
	"fmt"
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
	overlay := testkit.Overlay(t,
		testkit.Edit{File: "../../internal/feature/feature.go", Old: "return Set{", New: `return Set{"max_waiting_queries", `},
		testkit.Edit{File: "../../internal/feature/policy.go", Old: "\tmax_waiting_queries ", New: "\t"})
	program := filepath.Join(t.TempDir(), "slotd")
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
