package e2e

import (
	"context"
	"errors"
	"path/filepath"
	"sync"
	"testing"

	"github.com/slotd/slotd/internal/testkit"
	"github.com/slotd/slotd/test/release"
)

// releaseBuilds has a func() (string, error) for each release, which builds it once.
var releaseBuilds sync.Map

// releaseBinary returns the path of a past release's binary, which has no race detector.
func releaseBinary(t testing.TB, r release.Release) string {
	t.Helper()
	once, _ := releaseBuilds.LoadOrStore(r, sync.OnceValues(func() (string, error) {
		// The build outlives the test that asked first. TestMain removes the folder.
		return r.Build(context.WithoutCancel(t.Context()), filepath.Join(filepath.Dir(binary), r.Commit))
	}))
	path, err := once.(func() (string, error))()
	if errors.Is(err, release.ErrMissing) {
		testkit.Need(t, "the repository's history", err)
	}
	testkit.OK(t, err)
	return path
}

func pastReleases(t testing.TB) []release.Release {
	t.Helper()
	releases, err := release.All()
	testkit.OK(t, err)
	return releases
}

// release1 returns the path of release 1's binary.
func release1(t testing.TB) string {
	t.Helper()
	return releaseBinary(t, pastReleases(t)[0])
}
