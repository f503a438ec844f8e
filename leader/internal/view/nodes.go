package view

import (
	"fmt"
	"reflect"
	"slices"
	"strings"

	"github.com/slotd/slotd/internal/store"
	"github.com/slotd/slotd/leader/internal/agents"
)

// NodeState is what a leader makes of a registered agent. Only a ready one gets work
// and counts as capacity.
type NodeState string

// The states of a node.
const (
	Ready    NodeState = "ready"
	Draining NodeState = "draining"
	// Suspect is a node that gossip finds dead.
	Suspect NodeState = "suspect"
	// Joining is one whose first check is under way.
	Joining NodeState = "joining"
	// Refused is one whose credentials do not match the leader's.
	Refused NodeState = "refused"
	// Unreachable is one that does not answer at the address that it advertises.
	Unreachable NodeState = "unreachable"
)

// NodeStates returns all that there are.
func NodeStates() []NodeState {
	return []NodeState{Ready, Draining, Suspect, Joining, Refused, Unreachable}
}

// Standing is a node's state, and for a refused or unreachable one the reason.
type Standing struct {
	State NodeState
	agents.Finding
}

func (v *View) standingOf(n store.Node, found *agents.Finding) Standing {
	switch {
	case found != nil && found.Fault != nil && found.Fault.Credentials:
		return Standing{Refused, *found}
	case found != nil && found.Fault != nil:
		return Standing{Unreachable, *found}
	case n.Draining:
		return Standing{State: Draining}
	case v.proc.Gossip != nil && v.proc.Gossip.Suspect(n.Instance):
		return Standing{State: Suspect}
	case found == nil:
		return Standing{State: Joining}
	}
	return Standing{State: Ready}
}

func (v *View) setNodes(s *Snapshot, registered []store.Node) {
	standings, online := make([]Standing, len(registered)), make([]store.Node, 0, len(registered))
	for i, found := range v.checker.findings(registered) {
		standings[i] = v.standingOf(registered[i], found)
		if standings[i].State == Ready {
			online = append(online, registered[i])
		}
	}
	if len(online) != len(s.Online) {
		v.proc.Log.Info("nodes changed", "online", len(online), "left_out", len(registered)-len(online))
	}
	s.Registered = registered
	s.Standings = standings
	if !slices.EqualFunc(online, s.Online, func(a, b store.Node) bool { return reflect.DeepEqual(a, b) }) {
		s.Online = online
		s.NodesVersion++
		s.route()
	}
}

func (s *Snapshot) count(state NodeState) (nodes int) {
	for _, standing := range s.Standings {
		if standing.State == state {
			nodes++
		}
	}
	return nodes
}

// RefusedByMost reports whether over half of the agents refuse this leader's credentials.
// Then it is likelier that the leader's are wrong than theirs.
func (s *Snapshot) RefusedByMost() bool { return 2*s.count(Refused) > len(s.Standings) }

func describe(found agents.Finding) string {
	if found.Detail == "" {
		return fmt.Sprintf("%s; %s", found.Fault.Cause, found.Fault.Cure)
	}
	return fmt.Sprintf("%s (%s); %s", found.Fault.Cause, found.Detail, found.Fault.Cure)
}

// NodeFaults says which nodes are refused or unreachable, why, and what to do. It has
// one sentence for each kind of fault, however many nodes have it.
func (s *Snapshot) NodeFaults() (warnings []string) {
	var firsts []Standing
	affected := map[*agents.Fault][]store.Node{}
	for i, standing := range s.Standings {
		if standing.Fault == nil {
			continue
		}
		if affected[standing.Fault] == nil {
			firsts = append(firsts, standing)
		}
		affected[standing.Fault] = append(affected[standing.Fault], s.Registered[i])
	}
	for _, first := range firsts {
		warnings = append(warnings, fmt.Sprintf("%s %s: %s", subject(affected[first.Fault]), first.State, describe(first.Finding)))
	}
	return warnings
}

// subject begins a sentence about some nodes, such as "nodes a, b, c and 7 more are".
func subject(nodes []store.Node) string {
	if len(nodes) == 1 {
		return fmt.Sprintf("node %s at %s is", nodes[0].Name, nodes[0].Address)
	}
	const mostNamed = 3
	var names []string
	for _, n := range nodes[:min(len(nodes), mostNamed)] {
		names = append(names, n.Name)
	}
	if len(nodes) > mostNamed {
		return fmt.Sprintf("nodes %s and %d more are", strings.Join(names, ", "), len(nodes)-mostNamed)
	}
	return fmt.Sprintf("nodes %s are", strings.Join(names, ", "))
}

// NoNodes says why no node is online and what to do about it, or returns "" if one is.
func (s *Snapshot) NoNodes() string {
	switch {
	case len(s.Online) > 0:
		return ""
	case len(s.Registered) == 0:
		return "no agent is registered: start one with `slotd agent`, with this leader's --etcd and --cluster"
	}
	reasons := s.NodeFaults()
	add := func(state NodeState, why string) {
		var nodes []store.Node
		for i, standing := range s.Standings {
			if standing.State == state {
				nodes = append(nodes, s.Registered[i])
			}
		}
		if len(nodes) > 0 {
			reasons = append(reasons, fmt.Sprintf("%s %s: %s", subject(nodes), state, why))
		}
	}
	add(Draining, "undo that with `slotd drain NODE --undo`, or start the engine that --wait-for names")
	add(Suspect, "gossip gets no answer; check that the agents run, and that their gossip ports are open")
	add(Joining, "this leader's first call has yet to be answered")
	return "no node is ready, because " + strings.Join(reasons, "; and ")
}
