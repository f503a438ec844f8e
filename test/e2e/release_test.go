//go:build system

package e2e

import (
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"testing"

	"github.com/slotd/slotd/internal/testkit"
	"github.com/slotd/slotd/internal/transport"
)

// runIn is for builds, which may take minutes.
func runIn(t *testing.T, dir, program string, args ...string) string {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), program, args...)
	cmd.Dir, cmd.Env = dir, append(os.Environ(), "CGO_ENABLED=0", "GOBIN="+dir)
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%s %v: %v\n%s", program, args, err, out)
	}
	return string(out)
}

// doesTheJob runs a cluster and a query with a binary, far from the checkout.
func doesTheJob(t *testing.T, program string) {
	t.Helper()
	t.Chdir(t.TempDir())
	dev := spawn(t, nil, program, "dev", "--http", transport.FreeLoopback, "--etcd-listen", transport.FreeLoopback).ready("cluster")
	nodes := spawn(t, nil, program, "run", "--server", "http://"+dev.HTTP, "--", "printenv", "SLOTD_TICKET_NODES").wantExit(0)
	testkit.Contains(t, nodes, "node-1", "node-2", "node-3")
	testkit.Contains(t, dev.call(200, "GET", "/console/main.js", "").body, "import")
}

func TestSystemAnUnpackedArchiveWorks(t *testing.T) {
	dir, name := t.TempDir(), "slotd-v9.9.9-"+runtime.GOOS+"-"+runtime.GOARCH
	runIn(t, "../..", "make", "dist", "DIST="+dir, "VERSION=v9.9.9", "PLATFORMS="+runtime.GOOS+"/"+runtime.GOARCH)
	runIn(t, dir, "sha256sum", "--check", "SHA256SUMS")
	testkit.Contains(t, runIn(t, dir, "tar", "-xvzf", name+".tar.gz"), "README.md", "docs/api.md", "charts/slotd/Chart.yaml")
	program := filepath.Join(dir, name, "slotd")
	testkit.Contains(t, runIn(t, dir, program, "version", "--json"), `"version":"v9.9.9"`)
	doesTheJob(t, program)
}

const importer = `package main

import (
	"context"
	"fmt"

	_ "github.com/slotd/slotd/hashring"
	"github.com/slotd/slotd/leader"
	_ "github.com/slotd/slotd/pkg/client"
	_ "github.com/slotd/slotd/pkg/proxy"
	"github.com/slotd/slotd/querier"
	_ "github.com/slotd/slotd/reservation"
)

func main() {
	l, _, err := leader.StartLocal(context.Background(), leader.Config{}, querier.Config{})
	if err != nil {
		panic(err)
	}
	defer l.Close()
	ticket, err := l.Admit(context.Background(), leader.Query{})
	if err != nil {
		panic(err)
	}
	fmt.Println("admitted to", ticket.Workload())
}
`

// A clone lacks what git ignores. Its origin is made of the working tree, so that it has changes not yet committed.
func TestSystemACloneInstallsAndCanBeImported(t *testing.T) {
	dir := t.TempDir()
	clone, module := filepath.Join(dir, "clone"), filepath.Join(dir, "engine")
	origin := filepath.Join(dir, "origin.git")
	runIn(t, dir, "git", "init", "--quiet", "--bare", origin)
	runIn(t, "../..", "git", "--git-dir", origin, "--work-tree", ".", "add", "--all")
	runIn(t, "../..", "git", "--git-dir", origin, "--work-tree", ".", "-c", "user.name=test", "-c", "user.email=test@localhost", "commit", "--quiet", "--no-gpg-sign", "-m", "Test")
	runIn(t, dir, "git", "clone", "--quiet", "file://"+origin, clone)
	runIn(t, dir, "go", "install", "-C", clone, "./cmd/slotd")

	testkit.OK(t, os.Mkdir(module, 0o700))
	testkit.OK(t, os.WriteFile(filepath.Join(module, "main.go"), []byte(importer), 0o600))
	runIn(t, module, "go", "mod", "init", "example.com/engine")
	runIn(t, module, "go", "mod", "edit", "-replace", "github.com/slotd/slotd="+clone, "-require", "github.com/slotd/slotd@v0.0.0")
	testkit.Contains(t, runIn(t, module, "go", "run", "-mod=mod", "."), "admitted to short")

	testkit.OK(t, os.RemoveAll(clone))
	doesTheJob(t, filepath.Join(dir, "slotd"))
}
