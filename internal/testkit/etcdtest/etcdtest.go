// Package etcdtest gives tests a real etcd. It is apart from testkit so that
// tests without one need not link the server.
package etcdtest

import (
	"testing"

	"github.com/slotd/slotd/internal/embedetcd"
	"github.com/slotd/slotd/internal/testkit"
)

// Start runs etcd for the length of the test, and returns its endpoints.
func Start(t testing.TB) []string {
	t.Helper()
	member, err := embedetcd.Start(t.Context(), embedetcd.Config{DataDir: t.TempDir()})
	testkit.OK(t, err)
	t.Cleanup(member.Close)
	return []string{member.Endpoint()}
}
