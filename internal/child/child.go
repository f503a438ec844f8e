// Package child runs a command that must not outlive its context or its parent.
// It imports nothing of slotd.
package child

import (
	"context"
	"errors"
	"os"
	"os/exec"
	"os/signal"
	"runtime"
	"slices"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
	"golang.org/x/term"
)

// Signals returns the signals to pass on. One that is ignored, as SIGHUP is
// under nohup, is left out so that the command inherits that.
func Signals() []os.Signal {
	all := []os.Signal{syscall.SIGHUP, syscall.SIGINT, syscall.SIGQUIT, syscall.SIGTERM, syscall.SIGUSR1, syscall.SIGUSR2}
	return slices.DeleteFunc(all, func(sig os.Signal) bool { return sig == syscall.SIGHUP && signal.Ignored(sig) })
}

// StatusOfSignal is the exit status that a shell reports for a killed command.
func StatusOfSignal(sig syscall.Signal) int { return 128 + int(sig) }

// Run runs args with this process's standard streams and with env added, passes
// signals on, and returns the exit status. When ctx ends, the command and its
// descendants get SIGTERM, and SIGKILL after grace.
func Run(ctx context.Context, args, env []string, signals <-chan os.Signal, grace time.Duration) (status int, _ error) {
	// Linux ties the parent-death signal to the thread that forked.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()

	cmd := exec.Command(args[0], args[1:]...) //nolint:noctx // CommandContext would stop only the first process.
	cmd.Stdin, cmd.Stdout, cmd.Stderr, cmd.Env = os.Stdin, os.Stdout, os.Stderr, append(os.Environ(), env...)
	// A command of its own process group could not use the terminal.
	restoreTerminal, interactive := foregroundTerminal()
	cmd.SysProcAttr = attributes(!interactive)
	if err := cmd.Start(); err != nil {
		return 0, err
	}
	exited := make(chan error, 1)
	go func() { exited <- cmd.Wait() }()

	targets := []int{-cmd.Process.Pid}
	if interactive {
		targets = []int{cmd.Process.Pid}
	}
	for {
		select {
		case sig := <-signals:
			// The terminal has sent these two to the command already.
			if number, _ := sig.(syscall.Signal); !interactive || number != syscall.SIGINT && number != syscall.SIGQUIT {
				send(targets, number)
			}
		case <-ctx.Done():
			defer restoreTerminal()
			return statusOf(stop(append(targets, descendants(cmd.Process.Pid)...), exited, grace))
		case err := <-exited:
			return statusOf(err)
		}
	}
}

// stop returns the command's result once all targets are gone or killed.
func stop(targets []int, exited <-chan error, grace time.Duration) error {
	send(targets, syscall.SIGTERM)
	for deadline := time.Now().Add(grace); len(targets) > 0 && time.Now().Before(deadline); {
		time.Sleep(10 * time.Millisecond)
		targets = slices.DeleteFunc(targets, func(pid int) bool { return syscall.Kill(pid, 0) != nil })
	}
	send(targets, syscall.SIGKILL)
	return <-exited
}

func send(targets []int, sig syscall.Signal) {
	for _, pid := range targets {
		_ = syscall.Kill(pid, sig) // It may have exited.
	}
}

func statusOf(err error) (int, error) {
	exit, ok := errors.AsType[*exec.ExitError](err)
	if !ok {
		return 0, err
	}
	if status, ok := exit.Sys().(syscall.WaitStatus); ok && status.Signaled() {
		return StatusOfSignal(status.Signal()), nil
	}
	return exit.ExitCode(), nil
}

// foregroundTerminal reports whether this process's group has the terminal.
// restore puts back its present modes, which a killed command cannot do.
func foregroundTerminal() (restore func(), foreground bool) {
	restore = func() {}
	onTerminal(func(fd int) {
		group, err := unix.IoctlGetInt(fd, unix.TIOCGPGRP)
		foreground = err == nil && group == unix.Getpgrp()
		if modes, err := term.GetState(fd); err == nil && foreground {
			restore = func() {
				// An interactive shell has made another group the foreground one.
				signal.Ignore(syscall.SIGTTOU)
				onTerminal(func(fd int) { _ = term.Restore(fd, modes) })
			}
		}
	})
	return restore, foreground
}

func onTerminal(do func(fd int)) {
	if tty, err := os.Open("/dev/tty"); err == nil {
		defer tty.Close()
		do(int(tty.Fd()))
	}
}

// PassOnInterrupt makes this process die of SIGINT if the status says that
// Ctrl-C ended the work. A shell stops a loop only for a command that died so.
func PassOnInterrupt(status int) {
	if _, foreground := foregroundTerminal(); foreground && status == StatusOfSignal(syscall.SIGINT) {
		signal.Reset(syscall.SIGINT)
		send([]int{os.Getpid()}, syscall.SIGINT)
		time.Sleep(time.Second)
	}
}
