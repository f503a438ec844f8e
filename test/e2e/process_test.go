package e2e

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/slotd/slotd/internal/testkit"
)

// binary is built with the race detector if the tests are.
var binary string

func TestMain(m *testing.M) {
	dir, err := os.MkdirTemp("", "slotd-e2e-")
	if err == nil {
		binary = filepath.Join(dir, "slotd")
		info, _ := debug.ReadBuildInfo()
		err = build(binary, slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}))
	}
	status := 1
	if err == nil {
		status = m.Run()
	} else {
		fmt.Fprintln(os.Stderr, err)
	}
	_ = os.RemoveAll(dir)
	os.Exit(status)
}

func build(path string, race bool) error {
	cmd := exec.CommandContext(context.Background(), "go", "build", fmt.Sprintf("-race=%v", race), "-o", path, "../../cmd/slotd")
	if !race {
		cmd.Env = append(os.Environ(), "CGO_ENABLED=0") // As `make build` does, whose cache this shares.
	}
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("building slotd: %w\n%s", err, out)
	}
	return nil
}

// output is what a process has written so far.
type output struct {
	mu     sync.Mutex
	buffer bytes.Buffer
}

func (o *output) Write(p []byte) (int, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.buffer.Write(p)
}

func (o *output) String() string {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.buffer.String()
}

// proc is a process that the test has started, and that ends with it.
type proc struct {
	t              testing.TB
	cmd            *exec.Cmd
	stdout, stderr output
	exited         chan struct{}
}

// spawn starts a program with env in place of any slotd settings around it.
func spawn(t testing.TB, env []string, program string, args ...string) *proc {
	t.Helper()
	p := &proc{t: t, cmd: exec.CommandContext(t.Context(), program, args...), exited: make(chan struct{})}
	p.cmd.Env = slices.DeleteFunc(os.Environ(), func(v string) bool {
		return strings.HasPrefix(v, "SLOTD_") || strings.HasPrefix(v, "O2_") || strings.HasPrefix(v, "ZO_")
	})
	p.cmd.Env = append(append(p.cmd.Env, "GORACE=atexit_sleep_ms=0", "SLOTD_LOG_FORMAT=json", "TMPDIR="+t.TempDir()), env...)
	p.cmd.Stdout, p.cmd.Stderr = &p.stdout, &p.stderr
	p.cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true} // It has no terminal, even if the tests have.
	p.cmd.WaitDelay = 2 * testkit.Patience
	testkit.OK(t, p.cmd.Start())
	go func() {
		_ = p.cmd.Wait() // The status is in ProcessState.
		close(p.exited)
	}()
	t.Cleanup(func() {
		<-p.exited
		if log := p.stderr.String(); strings.Contains(log, "DATA RACE") || strings.Contains(log, "\ngoroutine ") {
			t.Errorf("%v crashed or raced:\n%s", args, log)
		} else if t.Failed() {
			t.Logf("%v:\n%s", args, log[max(0, len(log)-3000):])
		}
	})
	return p
}

func slotd(t testing.TB, env []string, args ...string) *proc {
	t.Helper()
	return spawn(t, env, binary, args...)
}

func (p *proc) hasExited() bool {
	select {
	case <-p.exited:
		return true
	default:
		return false
	}
}

// wantExit waits for the end of the process, and returns its standard output.
func (p *proc) wantExit(status int) string {
	p.t.Helper()
	testkit.Eventually(p.t, func() error { return testkit.Same(fmt.Sprint(p.cmd.Args, " has exited"), p.hasExited(), true) })
	testkit.Equal(p.t, fmt.Sprint("the status of ", p.cmd.Args), p.cmd.ProcessState.ExitCode(), status)
	return p.stdout.String()
}

func (p *proc) signal(sig syscall.Signal) {
	p.t.Helper()
	testkit.OK(p.t, p.cmd.Process.Signal(sig))
}

func (p *proc) kill() {
	p.t.Helper()
	p.signal(syscall.SIGKILL)
	<-p.exited
}

// await returns the first whole line of out that has part in it.
func (p *proc) await(out *output, part string) (found string) {
	p.t.Helper()
	testkit.Eventually(p.t, func() error {
		exited := p.hasExited()
		for line := range strings.Lines(out.String()) {
			if strings.Contains(line, part) && strings.HasSuffix(line, "\n") {
				found = strings.TrimSpace(line)
				return nil
			}
		}
		if exited {
			p.t.Fatalf("%v exited without writing %q", p.cmd.Args, part)
		}
		return fmt.Errorf("%v has not written %q", p.cmd.Args, part)
	})
	return found
}

// server is a process that has logged where it listens.
type server struct {
	*proc
	Listen string `json:"listen"`
	HTTP   string `json:"http"`
	Etcd   string `json:"etcd"`
}

func (p *proc) ready(role string) *server {
	p.t.Helper()
	s := &server{proc: p}
	testkit.OK(p.t, json.Unmarshal([]byte(p.await(&p.stderr, `"msg":"`+role+` ready"`)), s))
	return s
}
