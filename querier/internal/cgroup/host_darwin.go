package cgroup

import "golang.org/x/sys/unix"

// HostMemory asks the kernel, for a system without /proc.
func HostMemory() Figure[int64] {
	n, err := unix.SysctlUint64("hw.memsize")
	if err != nil {
		return Figure[int64]{}
	}
	return Figure[int64]{int64(n), "sysctl hw.memsize"}
}
