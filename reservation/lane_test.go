package reservation

import (
	"fmt"
	"strings"
	"testing"

	"github.com/slotd/slotd/internal/testkit"
)

func TestLaneSpecsAsOpenFnTakesThem(t *testing.T) {
	for _, c := range testkit.Cases[struct {
		Spec, Note      string
		Accepted, Warns bool
	}](t, "workloops.jsonl") {
		lanes, warnings, err := ParseLanes(c.Spec)
		if (err == nil) != c.Accepted || (len(warnings) > 0) != c.Warns {
			t.Errorf("%q (%s): got %q, %v", c.Spec, c.Note, warnings, err)
		}
		for _, lane := range lanes {
			testkit.Contains(t, c.Note, fmt.Sprintf("[%s] x%d", strings.Join(lane.Workloads, ", "), lane.Slots))
		}
	}
}

func TestLaneErrorsNameTheLaneAndTheCure(t *testing.T) {
	for spec, want := range map[string]string{
		"a:1 b": `lane 2, "b": its count of slots is missing`, "a,b:1": "with > between names", "*>a:1": "must come last",
		"a:99999999999999999999": "from 1 to", "a:1000000 b:1": "over 1000000", strings.Repeat("a:1 ", 65): "at most 64 lanes",
	} {
		_, _, err := ParseLanes(spec)
		testkit.Contains(t, fmt.Sprint(err), want)
	}
}

func TestLanesAreSeparateExceptForAnOverdraft(t *testing.T) {
	lanes, _, err := ParseLanes("manual>*:2 fast:1 batch>fast:4")
	testkit.OK(t, err)
	testkit.Equal(t, "the lanes for fast", fmt.Sprint(LanesFor(lanes, []string{"child", "fast"}, 1), LanesFor(lanes, []string{"fast"}, 2)), "[1 2 0] [2 0]")
	l := NewLedger(lanes)
	want(t, l.Reserve(at(0), attempt("a", 1), Demand{Slots: 2}, ttl), nil)
	want(t, l.Reserve(at(0), attempt("b", 2), Demand{Slots: 1}, ttl), ErrFull)
	want(t, l.Reserve(at(0), attempt("b", 3), Demand{Slots: 1, Overdraft: true}, ttl), nil)
	want(t, l.Reserve(at(0), attempt("c", 4), Demand{Slots: 1, Lane: 1}, ttl), nil)
	want(t, l.Reserve(at(0), attempt("d", 5), Demand{Slots: 1, Lane: 3}, ttl), ErrInvalid)
	testkit.Equal(t, "the free slots", [3]int{l.Free(0), l.Free(1), l.Free(2)}, [3]int{-1, 0, 4})
}

func FuzzParseLanes(f *testing.F) {
	f.Add("fast_lane:1 manual>*:4\ta>a:10")
	f.Fuzz(func(t *testing.T, spec string) {
		lanes, _, err := ParseLanes(spec)
		if err != nil {
			return
		}
		testkit.Equal(t, "the spec written back", fmt.Sprint(lanes), fmt.Sprint(strings.Fields(spec)))
		if total := NewLedger(lanes).Total(); total < len(lanes) || total > MaxSlots {
			t.Errorf("%q has %d slots", spec, total)
		}
	})
}
