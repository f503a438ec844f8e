//go:build race

package testkit

import (
	"runtime"
	"testing"
	"testing/synctest"
)

// Bubble runs a test on a fake clock, and on one thread. Go 1.26 fires all of a
// bubble's timers in one context of the race detector, which crashes if two threads
// set a timer that is already due. Every dial in local mode sets one.
func Bubble(t *testing.T, test func(*testing.T)) {
	t.Helper()
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	synctest.Test(t, test)
}
