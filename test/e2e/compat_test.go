//go:build system

package e2e

import (
	"errors"
	"fmt"
	"go/scanner"
	"go/token"
	"io/fs"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/slotd/slotd/internal/testkit"
	"github.com/slotd/slotd/test/release"
)

// compatChecks each return what the tree `now` breaks of the tree `was`, one break an element.
var compatChecks = map[string]func(t *testing.T, was, now *sourceTree) []string{
	"Go API":    brokenGoAPI,
	"protos":    brokenProtos,
	"flags":     brokenFacts(flagFacts),
	"variables": brokenFacts(variableFacts),
	"routes":    brokenFacts(routeFacts),
	"metrics":   brokenFacts(metricFacts),
}

func TestCompatWithEveryRelease(t *testing.T) {
	now := buildTree(t, "../..")
	for _, r := range pastReleases(t) {
		t.Run(fmt.Sprint("release ", r.Number), func(t *testing.T) {
			was := buildTree(t, exportRelease(t, r))
			for name, check := range compatChecks {
				t.Run(name, func(t *testing.T) {
					if broken := check(t, was, now); len(broken) > 0 {
						t.Errorf("this tree breaks the %s of %v; see docs/compatibility.md\n%s", name, r, strings.Join(broken, "\n"))
					}
				})
			}
		})
	}
}

// exportRelease never skips: `make compat` must not pass without having compared.
func exportRelease(t *testing.T, r release.Release) (dir string) {
	t.Helper()
	dir = t.TempDir()
	testkit.OK(t, r.Export(t.Context(), dir))
	return dir
}

// sourceTree is a checkout of slotd, and its binary with testdata/surface.go added.
type sourceTree struct{ dir, binary string }

func buildTree(t *testing.T, dir string) *sourceTree {
	t.Helper()
	dir, dirErr := filepath.Abs(dir)
	probe, probeErr := filepath.Abs("testdata/surface.go")
	testkit.OK(t, errors.Join(dirErr, probeErr))
	tree := &sourceTree{dir, filepath.Join(t.TempDir(), "slotd")}
	overlay := writeFile(t, "overlay.json", fmt.Sprintf(`{"Replace": {%q: %q}}`, filepath.Join(dir, "cmd/slotd/surface.go"), probe))
	runIn(t, dir, "go", "build", "-trimpath", "-buildvcs=false", "-overlay", overlay, "-o", tree.binary, "./cmd/slotd")
	return tree
}

// outsideTheProduct are the folders whose code users neither import nor run as slotd.
var outsideTheProduct = regexp.MustCompile(`^(test|examples|internal/testkit)\b`)

// literals returns the strings in the product's Go source that match pattern.
func (s *sourceTree) literals(t *testing.T, pattern *regexp.Regexp) []string {
	t.Helper()
	found := factSet{}
	testkit.OK(t, fs.WalkDir(os.DirFS(s.dir), ".", func(path string, _ fs.DirEntry, err error) error {
		isProduct := strings.HasSuffix(path, ".go") && !strings.HasSuffix(path, "_test.go") && !outsideTheProduct.MatchString(path)
		if err != nil || !isProduct || strings.HasSuffix(path, ".pb.go") {
			return err
		}
		source, err := os.ReadFile(filepath.Join(s.dir, path))
		var tokens scanner.Scanner
		tokens.Init(token.NewFileSet().AddFile(path, -1, len(source)), source, nil, 0)
		for {
			_, kind, quoted := tokens.Scan()
			if kind == token.EOF {
				return err
			}
			if text, _ := strconv.Unquote(quoted); kind == token.STRING && pattern.MatchString(text) {
				found.add(text)
			}
		}
	}))
	return found.sorted()
}

// factSet has sentences that are true of a tree. A later tree may only add to them.
type factSet map[string]bool

func (f factSet) add(words ...string) { f[strings.Join(words, " ")] = true }

func (f factSet) sorted() []string { return slices.Sorted(maps.Keys(f)) }

// without returns the facts that others lack.
func (f factSet) without(others factSet) []string {
	return slices.DeleteFunc(f.sorted(), func(fact string) bool { return others[fact] })
}

// brokenFacts makes a check of a function that finds facts by trying on a tree what a release offered.
func brokenFacts(find func(t *testing.T, tree, offered *sourceTree) factSet) func(*testing.T, *sourceTree, *sourceTree) []string {
	return func(t *testing.T, was, now *sourceTree) (broken []string) {
		promised := find(t, was, was)
		t.Logf("%d facts are promised", len(promised))
		for _, fact := range promised.without(find(t, now, was)) {
			broken = append(broken, "no longer true: "+fact)
		}
		return broken
	}
}

// reportOf runs a tool that writes a line for each break, and then exits with 0 or breakStatus.
func reportOf(t *testing.T, breakStatus int, tool string, args ...string) []string {
	t.Helper()
	var complaints strings.Builder
	cmd := exec.CommandContext(t.Context(), tool, args...)
	cmd.Stderr = &complaints
	out, err := cmd.Output()
	if err != nil && (len(out) == 0 || cmd.ProcessState.ExitCode() != breakStatus) {
		t.Fatalf("%s %v: %v\n%s%s\n`make compat` builds the tools", tool, args, err, out, &complaints)
	}
	return strings.FieldsFunc(string(out), func(r rune) bool { return r == '\n' })
}

// unimportable finds apidiff's lines about programs and tests.
var unimportable = regexp.MustCompile(`^- (\./|package github\.com/slotd/slotd/)(cmd|examples|test)/`)

func brokenGoAPI(t *testing.T, was, now *sourceTree) []string {
	export := func(tree *sourceTree) string {
		path := filepath.Join(t.TempDir(), "api")
		runIn(t, tree.dir, "apidiff", "-m", "-w", path, "github.com/slotd/slotd")
		return path
	}
	return slices.DeleteFunc(reportOf(t, 0, "apidiff", "-m", "-incompatible", export(was), export(now)), unimportable.MatchString)
}

func brokenProtos(t *testing.T, was, now *sourceTree) []string {
	const bufFoundBreaks = 100
	return reportOf(t, bufFoundBreaks, "buf", "breaking", now.dir, "--against", was.dir, "--config", "../../buf.yaml")
}
