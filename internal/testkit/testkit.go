// Package testkit has what the tests of several packages share. Only tests may
// import it.
package testkit

import (
	"encoding/json"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	apiv1 "github.com/slotd/slotd/pkg/api/v1"
	"github.com/slotd/slotd/pkg/policy"
)

// Patience is how long a test waits for a condition before it fails. It says
// nothing of how fast slotd should be.
const Patience = 60 * time.Second

// Quiet is a logger that writes nothing.
var Quiet = slog.New(slog.DiscardHandler)

// Eventually waits until check returns nil, and fails with its last error.
func Eventually(t testing.TB, check func() error) {
	t.Helper()
	for deadline := time.Now().Add(Patience); ; time.Sleep(10 * time.Millisecond) {
		err := check()
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("still after %v: %v", Patience, err)
		}
	}
}

// Same returns an error unless got is want.
func Same[T comparable](what string, got, want T) error {
	if got != want {
		return fmt.Errorf("%s is %v, want %v", what, got, want)
	}
	return nil
}

// Equal fails the test unless got is want.
func Equal[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	OK(t, Same(what, got, want))
}

// OK fails the test on an error.
func OK(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Contains fails the test unless got has all the parts.
func Contains(t testing.TB, got string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(got, part) {
			t.Fatalf("%q is missing from: %s", part, got)
		}
	}
}

// Fails fails the test unless err is an API error with the code, whose message
// has all the parts.
func Fails(t testing.TB, err error, code string, parts ...string) {
	t.Helper()
	if apiv1.AsError(err).GetCode() != code {
		t.Fatalf("got %v, want an error with code %s", err, code)
	}
	Contains(t, apiv1.AsError(err).GetMessage(), parts...)
}

// Need skips a test that lacks something from outside the repository, except in
// CI, where it fails.
func Need(t testing.TB, what string, missing error) {
	t.Helper()
	if missing != nil && os.Getenv("CI") != "" {
		t.Fatalf("%s is needed in CI: %v", what, missing)
	} else if missing != nil {
		t.Skipf("%s is missing: %v", what, missing)
	}
}

// SlotsOn are the settings for three nodes a query, chosen by stream.
var SlotsOn = []string{"MAX_NODES_PER_QUERY=3", "NODE_SELECTION_STRATEGY=stream"}

// Environ puts O2_WORK_GROUP_ before each setting.
func Environ(settings ...string) []string {
	environ := make([]string, len(settings))
	for i, s := range settings {
		environ[i] = "O2_WORK_GROUP_" + s
	}
	return environ
}

// WorkGroups returns the default preset with the settings, as for Environ.
func WorkGroups(t testing.TB, settings ...string) *policy.Policy {
	t.Helper()
	p, _, err := policy.Preset(policy.OpenObserve, Environ(settings...))
	OK(t, err)
	return p
}

// Shared returns the path of a file of reference data, which lies in a folder
// "shared" beside the repository.
func Shared(t testing.TB, name string) string {
	t.Helper()
	dir, err := os.Getwd()
	OK(t, err)
	for ; dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "go.mod")); err == nil {
			break
		}
	}
	path := filepath.Join(dir, "..", "shared", name)
	_, err = os.Stat(path)
	Need(t, "the reference data", err)
	return path
}

// SharedText returns the content of such a file.
func SharedText(t testing.TB, name string) string {
	t.Helper()
	content, err := os.ReadFile(Shared(t, name))
	OK(t, err)
	return string(content)
}

// Cases returns the lines of a file in the folder of cases, each of which is JSON.
func Cases[T any](t testing.TB, name string) (cases []T) {
	t.Helper()
	for line := range strings.Lines(SharedText(t, "cases/"+name)) {
		var c T
		OK(t, json.Unmarshal([]byte(line), &c))
		cases = append(cases, c)
	}
	if len(cases) == 0 {
		t.Fatalf("%s has no cases", name)
	}
	return cases
}

// Timing reports the mean and the worst of what measure returns.
func Timing(b *testing.B, measure func() time.Duration) {
	b.Helper()
	var total, worst time.Duration
	for b.Loop() {
		took := measure()
		total, worst = total+took, max(worst, took)
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(float64(total.Milliseconds())/float64(b.N), "ms-mean")
	b.ReportMetric(float64(worst.Milliseconds()), "ms-worst")
}
