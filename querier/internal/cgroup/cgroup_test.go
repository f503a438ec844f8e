package cgroup

import (
	"strings"
	"testing"
	"testing/fstest"
)

const (
	gib     = 1 << 30
	cg      = "sys/fs/cgroup/"
	online  = "sys/devices/system/cpu/online"
	meminfo = "proc/meminfo"
	v2Mount = "30 20 0:26 / /sys/fs/cgroup rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate\n"
	v1Huge  = "9223372036854771712"
)

func v1Mount(root, dir, controllers string) string {
	return "31 20 0:27 " + root + " /sys/fs/cgroup/" + dir + " rw - cgroup cgroup rw," + controllers + "\n"
}

type files map[string]string

// machine has 32 cores and 128 GiB.
func machine(memberships, mountinfo string, extra files) *Reader {
	fsys := fstest.MapFS{}
	for _, set := range []files{{
		"proc/self/cgroup": memberships, "proc/self/mountinfo": mountinfo,
		online: "0-31", meminfo: "MemTotal:       134217728 kB\nMemFree: 1 kB",
	}, extra} {
		for name, content := range set {
			fsys[name] = &fstest.MapFile{Data: []byte(content + "\n")}
		}
	}
	return &Reader{FS: fsys}
}

func TestLayouts(t *testing.T) {
	hostCPU, hostMemory := Figure[float64]{32, online}, Figure[int64]{128 * gib, meminfo}
	for name, c := range map[string]struct {
		*Reader
		cpu    Figure[float64]
		memory Figure[int64]
		warned bool
	}{
		"v2 in a namespace": {
			Reader: machine("0::/", v2Mount, files{cg + "cpu.max": "150000 100000", cg + "memory.max": "4294967296", cg + "cpu.weight": "1"}),
			cpu:    Figure[float64]{1.5, cg + "cpu.max"}, memory: Figure[int64]{4 * gib, cg + "memory.max"},
		},
		"a limit only on an ancestor, and max": {
			Reader: machine("0::/pods/pod1/app", v2Mount, files{
				cg + "pods/pod1/app/cpu.max": "max 100000", cg + "pods/pod1/app/memory.max": "max",
				cg + "pods/pod1/cpu.max": "800000 100000", cg + "pods/cpu.max": "400000 100000", cg + "pods/pod1/memory.max": "1073741824",
			}),
			cpu: Figure[float64]{4, cg + "pods/cpu.max"}, memory: Figure[int64]{gib, cg + "pods/pod1/memory.max"},
		},
		"v1 under a mount whose root is not /, with cpuacct,cpu and another period": {
			Reader: machine("5:cpuset:/docker/a\n4:cpuacct,cpu:/docker/a/job\n3:memory:/docker/a",
				v1Mount("/docker/a", "cpuset", "cpuset")+v1Mount("/docker/a", "cpuacct,cpu", "cpuacct,cpu")+v1Mount("/docker/a", "memory", "memory"),
				files{
					cg + "cpuacct,cpu/job/cpu.cfs_quota_us": "15000", cg + "cpuacct,cpu/job/cpu.cfs_period_us": "50000",
					cg + "cpuacct,cpu/cpu.cfs_quota_us": "-1", cg + "memory/memory.limit_in_bytes": "2147483648",
				}),
			cpu:    Figure[float64]{0.3, cg + "cpuacct,cpu/job/cpu.cfs_quota_us"},
			memory: Figure[int64]{2 * gib, cg + "memory/memory.limit_in_bytes"},
		},
		"v1 unlimited, with shares": {
			Reader: machine("2:cpu:/\n1:memory:/", v1Mount("/", "cpu", "cpu")+v1Mount("/", "memory", "memory"), files{
				cg + "cpu/cpu.cfs_quota_us": "-1", cg + "cpu/cpu.shares": "512", cg + "memory/memory.limit_in_bytes": v1Huge,
				cg + "memory/memory.stat": "hierarchical_memory_limit 18446744073709551615",
			}),
			cpu: hostCPU, memory: hostMemory,
		},
		"v1 with a hidden ancestor": {
			Reader: machine("1:memory:/a/b", v1Mount("/a/b", "memory", "memory"), files{
				cg + "memory/memory.limit_in_bytes": v1Huge, cg + "memory/memory.stat": "cache 0\nhierarchical_memory_limit 1073741824",
			}),
			cpu: hostCPU, memory: Figure[int64]{gib, cg + "memory/memory.stat"},
		},
		"hybrid": {
			Reader: machine("0::/two\n2:cpu:/one", v1Mount("/", "cpu", "cpu")+strings.Replace(v2Mount, "cgroup ", "cgroup/unified ", 1), files{
				cg + "cpu/one/cpu.cfs_quota_us": "200000", cg + "cpu/one/cpu.cfs_period_us": "100000",
				cg + "unified/two/cpu.max": "100000 100000", cg + "unified/two/memory.max": "1073741824",
			}),
			cpu: Figure[float64]{2, cg + "cpu/one/cpu.cfs_quota_us"}, memory: Figure[int64]{gib, cg + "unified/two/memory.max"},
		},
		"outside the namespace's root": {
			Reader: machine("0::/../other", v2Mount, files{cg + "cpu.max": "100000 100000", "sys/fs/other/cpu.max": "100000 100000"}),
			cpu:    hostCPU, memory: hostMemory, warned: true,
		},
		"outside a root that is a prefix of its name": {
			Reader: machine("2:cpu:/docker/ab", v1Mount("/docker/a", "cpu", "cpu"), files{cg + "cpu/cpu.cfs_quota_us": "100000"}),
			cpu:    hostCPU, memory: hostMemory, warned: true,
		},
		"outside one mount and inside another": {
			Reader: machine("2:cpu:/a", v1Mount("/b", "wrong", "cpu")+v1Mount("/", "cpu", "cpu"), files{
				cg + "wrong/cpu.cfs_quota_us": "100000", cg + "cpu/a/cpu.cfs_quota_us": "300000",
			}),
			cpu: Figure[float64]{3, cg + "cpu/a/cpu.cfs_quota_us"}, memory: hostMemory,
		},
		"colons, spaces and optional fields": {
			Reader: machine("0::/my pod.slice:cri:abc", `30 20 0:26 /my\040pod.slice:cri:abc /my\040cgroups rw shared:4 master:1 unbindable - cgroup2  rw`,
				files{"my cgroups/cpu.max": "50000 100000"}),
			cpu: Figure[float64]{0.5, "my cgroups/cpu.max"}, memory: hostMemory,
		},
		"only a memory limit": {
			Reader: machine("0::/", v2Mount, files{cg + "memory.max": "1073741824"}),
			cpu:    hostCPU, memory: Figure[int64]{gib, cg + "memory.max"},
		},
		"a CPU set under the quota, and a limit above the host's memory": {
			Reader: machine("0::/", v2Mount, files{
				cg + "cpu.max": "1600000 100000", cg + "cpuset.cpus": "", cg + "cpuset.cpus.effective": "0-3,8,10-11", cg + "memory.max": "1099511627776",
			}),
			cpu: Figure[float64]{7, cg + "cpuset.cpus.effective"}, memory: hostMemory,
		},
		"an affinity mask": {
			Reader: machine("", "", files{"proc/self/status": "Cpus_allowed:\t3\nCpus_allowed_list:\t0-1"}),
			cpu:    Figure[float64]{2, "proc/self/status"}, memory: hostMemory,
		},
		"no cgroups":      {Reader: machine("", "", nil), cpu: hostCPU, memory: hostMemory},
		"no proc (macOS)": {Reader: &Reader{FS: fstest.MapFS{}}},
	} {
		t.Run(name, func(t *testing.T) {
			if got, err := c.CPU(); got != c.cpu || err != nil {
				t.Errorf("CPU: got %v, %v; want %v", got, err, c.cpu)
			}
			if got, err := c.Memory(); got != c.memory || err != nil {
				t.Errorf("memory: got %v, %v; want %v", got, err, c.memory)
			}
			if (len(c.Warnings) > 0) != c.warned {
				t.Errorf("warnings: %q", c.Warnings)
			}
		})
	}
}

func TestAnUnreadableLimitIsAnErrorAndNotTheWholeHost(t *testing.T) {
	r := machine("0::/", v2Mount, files{cg + "cpu.max": "100000 0", cg + "memory.max": "lots"})
	if _, err := r.CPU(); err == nil || !strings.Contains(err.Error(), cg+"cpu.max") {
		t.Errorf("CPU: got %v", err)
	}
	if _, err := r.Memory(); err == nil || !strings.Contains(err.Error(), cg+"memory.max") {
		t.Errorf("memory: got %v", err)
	}
}
