package history

import (
	"fmt"
	"testing"
	"time"

	"github.com/slotd/slotd/internal/testkit"
)

func TestCheckFindsEachKindOfViolation(t *testing.T) {
	run := func(ticket, user string, from, to int64, nodes ...string) Run {
		r := Run{Ticket: ticket, User: user, From: time.Unix(from, 0), To: time.Unix(to, 0), Slots: map[string]int{}}
		for _, node := range nodes {
			r.Slots[node] = 1
		}
		return r
	}
	limits := Limits{Running: 2, RunningPerUser: 1, MinNodes: 2, NodeSlots: map[string]int{"small": 1, "a": 9, "b": 9}}
	first := run("1", "ann", 0, 10, "small", "a")
	peak, err := Check([]Run{first, run("2", "ann", 10, 20, "small", "a"), run("3", "bo", 5, 15, "a", "b")}, limits)
	testkit.OK(t, err)
	testkit.Equal(t, "the peak", peak, 2)
	for want, others := range map[string][]Run{
		"the running queries to 3": {run("2", "bo", 1, 10, "a", "b"), run("3", "cy", 9, 11, "a", "b")},
		"the queries of ann to 2":  {run("2", "ann", 9, 11, "a", "b")},
		"the slots of small to 2":  {run("2", "bo", 9, 11, "small", "b")},
		"ran on 1 nodes":           {run("2", "bo", 20, 21, "a")},
		"given out twice":          {run("1", "bo", 20, 21, "a", "b")},
	} {
		_, err := Check(append(others, first), limits)
		testkit.Contains(t, fmt.Sprint(err), want)
	}
}
