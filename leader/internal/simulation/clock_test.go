package simulation

import (
	"iter"
	"time"

	"github.com/slotd/slotd/internal/heap"
)

// process is something that can crash or pause.
type process struct {
	name, instance string
	dead           bool
	pausedUntil    time.Time
}

type event struct {
	at    time.Time
	seq   int
	on    *process // nil for the world itself
	do    func()
	place heap.Place
}

func (e *event) Before(o *event) bool { return e.at.Before(o.at) || e.at.Equal(o.at) && e.seq < o.seq }
func (e *event) Place() *heap.Place   { return &e.place }

// clock runs events in the order of their time.
type clock struct {
	now    time.Time
	seq    int
	events heap.Heap[*event]
	stops  []func()
}

func (c *clock) after(d time.Duration, on *process, do func()) {
	c.seq++
	c.events.Put(&event{at: c.now.Add(max(d, 0)), seq: c.seq, on: on, do: do})
}

// every repeats do for as long as it returns true.
func (c *clock) every(d time.Duration, on *process, do func() bool) {
	c.after(d, on, func() {
		if do() {
			c.every(d, on, do)
		}
	})
}

func (c *clock) runUntil(done func() bool) {
	for !done() {
		e := c.events.Top()
		c.events.Remove(e)
		switch c.now = e.at; {
		case e.on != nil && e.on.dead:
		case e.on != nil && c.now.Before(e.on.pausedUntil):
			c.after(e.on.pausedUntil.Sub(c.now), e.on, e.do)
		default:
			e.do()
		}
	}
}

// task is code that blocks, run as a coroutine.
type task struct {
	clock  *clock
	on     *process
	resume func() (struct{}, bool)
	yield  func(struct{}) bool
}

// unwind ends a task that is still blocked when the run is over.
type unwind struct{}

func (c *clock) spawn(on *process, body func(*task)) {
	t := &task{clock: c, on: on}
	var stop func()
	t.resume, stop = iter.Pull(func(yield func(struct{}) bool) {
		defer func() {
			if r := recover(); r != nil && r != (unwind{}) {
				panic(r)
			}
		}()
		t.yield = yield
		body(t)
	})
	c.stops = append(c.stops, stop)
	t.wakeIn(0)
}

func (t *task) wakeIn(d time.Duration) { t.clock.after(d, t.on, func() { t.resume() }) }

// await blocks for at most d. Whoever makes done true must wake the task.
func (t *task) await(d time.Duration, done func() bool) bool {
	deadline := t.clock.now.Add(d)
	for t.wakeIn(d); !done() && t.clock.now.Before(deadline); {
		if !t.yield(struct{}{}) {
			panic(unwind{})
		}
	}
	return done()
}

func (t *task) sleep(d time.Duration) { t.await(d, func() bool { return false }) }
