package cgroup

import "golang.org/x/sys/unix"

// HostMemory asks the kernel, for a system without /proc.
func HostMemory() Figure[int64] {
	var info unix.Sysinfo_t
	if unix.Sysinfo(&info) != nil {
		return Figure[int64]{}
	}
	return Figure[int64]{int64(info.Totalram) * int64(info.Unit), "sysinfo(2)"}
}
