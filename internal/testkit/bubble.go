//go:build !race

package testkit

import (
	"testing"
	"testing/synctest"
)

// Bubble runs a test on a fake clock, as synctest.Test does.
func Bubble(t *testing.T, test func(*testing.T)) {
	t.Helper()
	synctest.Test(t, test)
}
