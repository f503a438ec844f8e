package main

// target is a bound on a figure, or on its ratio to another.
type target struct {
	name      string
	of, over  string
	bound     float64
	isCeiling bool
}

const atLeast, atMost = false, true

var targets = []target{
	{"cycles a second, against durable Redis", slotdEmbedded, redisDurable, 1, atLeast},
	{"cycles a second, against volatile Redis", slotdEmbedded, redisVolatile, 2, atLeast},
	{"cycles a second, against the etcd mutex", slotdEmbedded, etcdMutex, 40, atLeast},
	{"admit latency, against one etcd put", admitAlone, etcdPut, 2.5, atMost},
	{"release to the next waiter running, against one etcd put", handOver, etcdPut, 3, atMost},
	{"slots busy under overload", slotdBusy, "", 90, atLeast},
	{"a decision with 100,000 waiters against 1,000, blocked by nodes", "Decision/nodes/100000", "Decision/nodes/1000", 3, atMost},
	{"the same, blocked by caps", "Decision/caps/100000", "Decision/caps/1000", 3, atMost},
	{"the same, blocked by both, in a fair queue", "Decision/fair/100000", "Decision/fair/1000", 3, atMost},
	{"cycle cost with 1,000 agents against 10, all callers", fewAgents, manyAgents, 2, atMost},
	{"the same, one caller", manyAgents + oneCycle, fewAgents + oneCycle, 2, atMost},
	{"the same, the arbiter's work alone", "Cycle/1000", "Cycle/10", 2, atMost},
	{"memory per waiter, each on its own stream", "Waiter/distinct", "", 1024, atMost},
	{"memory per waiter, ten to a stream", "Waiter/shared", "", 1024, atMost},
	{idleMemory, idleMemory, "", 40, atMost},
	{idleCPU, idleCPU, "", 0.5, atMost},
}

// verdict is a target, judged by the median of its rounds.
type verdict struct {
	figure
	Bound     float64 `json:"bound"`
	IsCeiling bool    `json:"is_ceiling"`
	Met       bool    `json:"met"`
}

// judge reports false if the figures were not measured.
func (t target) judge(fs figures) (verdict, bool) {
	of, over := fs.find(t.of), fs.find(t.over)
	if of == nil || over == nil && t.over != "" {
		return verdict{}, false
	}
	v := verdict{figure: figure{Name: t.name, Unit: of.Unit}, Bound: t.bound, IsCeiling: t.isCeiling}
	for round, sample := range of.Samples {
		if over != nil {
			sample, v.Unit = sample/over.Samples[round], "×"
		}
		v.add(sample)
	}
	v.Met = t.isCeiling && v.Median <= t.bound || !t.isCeiling && v.Median >= t.bound
	return v, true
}
