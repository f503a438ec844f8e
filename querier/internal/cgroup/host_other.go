//go:build !linux && !darwin

package cgroup

// HostMemory has no answer on this system.
func HostMemory() Figure[int64] { return Figure[int64]{} }
