//go:build !linux

package child

import "syscall"

// Only Linux can end a command whose parent is killed, or list its descendants.

func attributes(ownGroup bool) *syscall.SysProcAttr { return &syscall.SysProcAttr{Setpgid: ownGroup} }

func descendants(int) []int { return nil }
