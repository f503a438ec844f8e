package reservation

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/slotd/slotd/internal/setting"
	"github.com/slotd/slotd/internal/text"
)

// AnyWorkload comes last in a lane's list, and lets it serve all other workloads too.
const AnyWorkload = "*"

// MaxSlots bounds the slots of one node.
const MaxSlots = setting.MaxSlots

const maxSpecBytes, maxLanes = 4096, 64

// Lane is a part of a node's slots. A query's slots on a node come from one lane.
type Lane struct {
	// Workloads are those that it serves, with all below them. When a slot is
	// free, the earliest in the list that has a waiter gets it.
	Workloads []string `json:"workloads"`
	Slots     int      `json:"slots"`
}

// Undivided returns the one lane of a node that names none.
func Undivided(slots int) []Lane { return []Lane{{[]string{AnyWorkload}, max(slots, 0)}} }

// String returns the lane as ParseLanes reads it.
func (l Lane) String() string { return strings.Join(l.Workloads, ">") + ":" + strconv.Itoa(l.Slots) }

// Rank returns the place in the lane's list of a workload, which is given with
// its ancestors, or -1 if the lane does not serve it.
func (l Lane) Rank(lineage []string) int {
	return slices.IndexFunc(l.Workloads, func(name string) bool { return name == AnyWorkload || slices.Contains(lineage, name) })
}

// LanesFor returns the indexes of the lanes that could hold so many slots of a
// workload, best first: a lane that names it comes before one that takes anything,
// so that those stay free for work that has no other.
func LanesFor(lanes []Lane, lineage []string, slots int) (indexes []int) {
	for i, l := range lanes {
		if l.Slots >= slots && l.Rank(lineage) >= 0 {
			indexes = append(indexes, i)
		}
	}
	cost := func(l Lane) int {
		rank := l.Rank(lineage)
		cost := rank*2*maxSpecBytes + len(l.Workloads)
		if l.Workloads[rank] == AnyWorkload {
			cost += 2 * maxSpecBytes * maxSpecBytes
		}
		return cost
	}
	slices.SortStableFunc(indexes, func(a, b int) int { return cost(lanes[a]) - cost(lanes[b]) })
	return indexes
}

var laneName, laneCount = regexp.MustCompile(`^[A-Za-z0-9_]+$`), regexp.MustCompile(`^[1-9][0-9]*$`)

// ParseLanes reads lanes such as "fast_lane:1 manual>*:4": for each, workloads in
// order of preference, and its slots. The warnings are about repetitions.
func ParseLanes(spec string) (lanes []Lane, warnings []string, _ error) {
	words := strings.Fields(spec)
	if len(words) == 0 {
		return nil, nil, errors.New(`there is no lane: write them as "fast_lane:1 manual>*:4"`)
	}
	if len(spec) > maxSpecBytes || len(words) > maxLanes {
		return nil, nil, fmt.Errorf("use at most %d lanes in %d bytes", maxLanes, maxSpecBytes)
	}
	total := 0
	for i, word := range words {
		lane, err := parseLane(word)
		if total += lane.Slots; err == nil && total > MaxSlots {
			err = fmt.Errorf("the lanes come to over %d slots", MaxSlots)
		}
		if err != nil {
			return nil, nil, fmt.Errorf("lane %d, %q: %w", i+1, text.Clip(word), err)
		}
		if len(slices.Compact(slices.Sorted(slices.Values(lane.Workloads)))) < len(lane.Workloads) {
			warnings = append(warnings, fmt.Sprintf("lane %d, %q, has a duplicate name, which has no effect", i+1, word))
		}
		if same := slices.IndexFunc(lanes, func(l Lane) bool { return slices.Equal(l.Workloads, lane.Workloads) }); same >= 0 {
			warnings = append(warnings, fmt.Sprintf("lanes %d and %d have identical workloads: one lane could have the slots of both", same+1, i+1))
		}
		lanes = append(lanes, lane)
	}
	return lanes, warnings, nil
}

func parseLane(word string) (Lane, error) {
	colon := strings.LastIndexByte(word, ':')
	if colon < 0 {
		return Lane{}, errors.New(`its count of slots is missing: write it as "manual>*:4", without spaces`)
	}
	count, names := word[colon+1:], strings.Split(word[:colon], ">")
	slots, err := strconv.Atoi(count)
	if !laneCount.MatchString(count) || err != nil || slots > MaxSlots {
		return Lane{}, fmt.Errorf("its count must be a plain whole number from 1 to %d", MaxSlots)
	}
	for i, name := range names {
		switch {
		case name == "":
			return Lane{}, errors.New("a name is empty: put one on each side of every >")
		case name != AnyWorkload && !laneName.MatchString(name):
			return Lane{}, fmt.Errorf("the name %q is not allowed: use letters, digits and _, with > between names", text.Clip(name))
		case name == AnyWorkload && i < len(names)-1:
			return Lane{}, errors.New("the wildcard * must come last")
		}
	}
	return Lane{names, slots}, nil
}
