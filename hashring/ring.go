// Package hashring picks the nodes for a key by consistent hashing.
//
// Every process that has the same nodes picks the same ones, in whatever order
// it learnt of them. A node gets keys in proportion to its weight, and when one
// joins, leaves or changes weight, only keys that it gains or loses move.
//
// The method is weighted rendezvous hashing: each node draws a number for the
// key, and the lowest draws win. A circle of virtual nodes would need about 800
// points per unit of weight to keep ten nodes within 15% of each other, which
// is millions of points for a large cluster, to be sorted at every change.
//
// The package is pure and imports nothing of slotd. What it picks for given
// nodes and a given key stays the same in every release.
package hashring

import (
	"cmp"
	"encoding/binary"
	"math"
	"slices"

	"github.com/cespare/xxhash/v2"
)

// Node is a member of a ring.
type Node struct {
	Name string
	// Weight is the node's size, in any unit that all nodes share. A node
	// without a positive weight is never picked.
	Weight int
}

// Ring is an immutable set of nodes. It is safe for concurrent use.
type Ring struct{ members []member }

type member struct {
	name    string
	seed    uint64
	inverse float64 // 1 ÷ weight
}

// New returns the ring of the given nodes. Of nodes that share a name, the
// heaviest counts.
func New(nodes []Node) *Ring {
	members := make([]member, 0, len(nodes))
	for _, n := range nodes {
		if n.Weight > 0 {
			members = append(members, member{n.Name, xxhash.Sum64String(n.Name), 1 / float64(n.Weight)})
		}
	}
	slices.SortFunc(members, func(a, b member) int {
		return cmp.Or(cmp.Compare(a.name, b.name), cmp.Compare(a.inverse, b.inverse))
	})
	return &Ring{slices.CompactFunc(members, func(a, b member) bool { return a.name == b.name })}
}

// Key hashes the parts of a key, such as an organization, a stream type and a
// stream. ("ab", "c") and ("a", "bc") are different keys.
func Key(parts ...string) uint64 {
	joined := make([]byte, 0, 128)
	for _, part := range parts {
		joined = append(binary.AppendUvarint(joined, uint64(len(part))), part...)
	}
	return xxhash.Sum64(joined)
}

// Pick returns the names of n distinct nodes for key, best first, or of all
// nodes if there are fewer. Asking for more only lengthens the answer.
func (r *Ring) Pick(key uint64, n int) []string {
	n = min(n, len(r.members))
	if n <= 0 {
		return nil
	}
	names := make([]string, 0, n+1)
	draws := make([]float64, 0, 8)
	for _, m := range r.members {
		// A draw is −ln(1−u) ÷ weight: exponential, so a node has the lowest
		// with a chance in proportion to its weight. It is at least u ÷ weight,
		// which rules out most nodes without taking the logarithm.
		u := float64(mix(key^m.seed)>>11) / (1 << 53)
		if len(draws) == n && u*m.inverse > draws[n-1] {
			continue
		}
		draw := -math.Log1p(-u) * m.inverse
		at, _ := slices.BinarySearch(draws, draw)
		draws, names = slices.Insert(draws, at, draw), slices.Insert(names, at, m.name)
		draws, names = draws[:min(n, len(draws))], names[:min(n, len(names))]
	}
	return names
}

// mix is the SplitMix64 finalizer: each input bit affects every output bit.
func mix(x uint64) uint64 {
	x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return x ^ x>>31
}
