// Package release gets slotd's past releases out of the repository's history,
// for tests to compare with and to run beside. releases.txt lists them.
package release

import (
	"bytes"
	"context"
	_ "embed"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
)

//go:embed releases.txt
var list string

// ErrMissing means that the checkout lacks a release's commit, as a shallow clone does.
var ErrMissing = errors.New("its commit is not in this checkout; use a full git clone, or run `git fetch --unshallow`")

// Release is a commit that users may be running.
type Release struct {
	Number int
	Commit string
}

func (r Release) String() string { return fmt.Sprintf("release %d (%.7s)", r.Number, r.Commit) }

// All returns the releases, oldest first.
func All() ([]Release, error) { return parse(list) }

var entry = regexp.MustCompile(`^(\d+) +([0-9a-f]{40})$`)

func parse(list string) ([]Release, error) {
	var releases []Release
	for line := range strings.Lines(list) {
		line = strings.TrimSpace(line)
		if line == "" || strings.HasPrefix(line, "#") {
			continue
		}
		next := len(releases) + 1
		fields := entry.FindStringSubmatch(line)
		if fields == nil || fields[1] != strconv.Itoa(next) {
			return nil, fmt.Errorf("releases.txt has %q: write the number %d, and then the 40 digits of a commit", line, next)
		}
		releases = append(releases, Release{next, fields[2]})
	}
	if len(releases) == 0 {
		return nil, errors.New("releases.txt lists no release, so nothing would be checked")
	}
	return releases, nil
}

// Export writes the release's source into dir, which it creates. The working
// directory must be inside the repository.
func (r Release) Export(ctx context.Context, dir string) error {
	gitDir, err := output(exec.CommandContext(ctx, "git", "rev-parse", "--absolute-git-dir"))
	if err != nil {
		return fmt.Errorf("%v: %w: %w", r, ErrMissing, err)
	}
	git := func(args ...string) *exec.Cmd {
		cmd := exec.CommandContext(ctx, "git", args...)
		cmd.Dir = strings.TrimSpace(string(gitDir)) // In a subfolder, git would archive that folder only.
		return cmd
	}
	if _, err := output(git("cat-file", "-e", r.Commit+"^{commit}")); err != nil {
		return fmt.Errorf("%v: %w: %w", r, ErrMissing, err)
	}
	archive, err := output(git("archive", "--format=tar", r.Commit))
	if err != nil {
		return err
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	unpack := exec.CommandContext(ctx, "tar", "-x", "-f", "-", "-C", dir)
	unpack.Stdin = bytes.NewReader(archive)
	_, err = output(unpack)
	return err
}

// Build exports the release into dir, builds it there without the race
// detector, and returns the path of its binary.
func (r Release) Build(ctx context.Context, dir string) (string, error) {
	if err := r.Export(ctx, dir); err != nil {
		return "", err
	}
	binary := filepath.Join(dir, "bin", "slotd")
	// With -trimpath the build cache serves every run, whatever dir is.
	build := exec.CommandContext(ctx, "go", "build", "-C", dir, "-trimpath", "-buildvcs=false", "-o", binary, "./cmd/slotd")
	build.Env = append(os.Environ(), "CGO_ENABLED=0")
	if _, err := output(build); err != nil {
		return "", fmt.Errorf("building %v: %w", r, err)
	}
	return binary, nil
}

// output runs cmd, and puts what it complained of into the error.
func output(cmd *exec.Cmd) ([]byte, error) {
	var complaints strings.Builder
	cmd.Stderr = &complaints
	out, err := cmd.Output()
	if err != nil {
		return nil, fmt.Errorf("%s: %w: %s", strings.Join(cmd.Args, " "), err, strings.TrimSpace(complaints.String()))
	}
	return out, nil
}
