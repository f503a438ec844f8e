package hashring

import (
	"cmp"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strconv"
	"testing"
)

const keys = 20_000

func equalNodes(prefix string, n, weight int) []Node {
	nodes := make([]Node, n)
	for i := range nodes {
		nodes[i] = Node{prefix + strconv.Itoa(i), weight}
	}
	return nodes
}

func key(i int) uint64 { return Key("acme", "logs", "stream"+strconv.Itoa(i)) }

// worstSkew returns how far, as a fraction, the node furthest from its due
// share of picks is from it.
func worstSkew(nodes []Node, perKey int) float64 {
	ring, picks, weights := New(nodes), map[string]int{}, 0
	for i := range keys {
		for _, name := range ring.Pick(key(i), perKey) {
			picks[name]++
		}
	}
	for _, n := range nodes {
		weights += n.Weight
	}
	worst := 0.0
	for _, n := range nodes {
		due := float64(keys*perKey*n.Weight) / float64(weights)
		worst = max(worst, math.Abs(float64(picks[n.Name])/due-1))
	}
	return worst
}

func TestTenNodesAreBalancedWithin15Percent(t *testing.T) {
	for _, prefix := range []string{"node-", "querier-", "10.0.0.", ""} {
		for _, perKey := range []int{1, 3} {
			skew := worstSkew(equalNodes(prefix, 10, 1), perKey)
			t.Logf("names %q, %d a key: %.1f%%", prefix, perKey, 100*skew)
			if skew > 0.15 {
				t.Error("out of balance")
			}
		}
	}
}

func TestKeysFollowWeight(t *testing.T) {
	nodes := slices.Concat(equalNodes("small", 4, 8), equalNodes("medium", 3, 16), equalNodes("big", 2, 64))
	if skew := worstSkew(nodes, 1); skew > 0.1 {
		t.Errorf("a node is %.1f%% from its share", 100*skew)
	}
}

func TestJoinOrLeaveMovesOnlyThatNodesKeys(t *testing.T) {
	nodes := append(equalNodes("n", 9, 16), Node{"big", 48})
	without, with := New(nodes), New(append(nodes, Node{"new", 24}))
	moved := 0
	for i := range keys {
		before, after := without.Pick(key(i), 3), with.Pick(key(i), 3)
		kept := slices.DeleteFunc(slices.Clone(after), func(name string) bool { return name == "new" })
		if !slices.Equal(kept, before[:len(kept)]) {
			t.Fatalf("key %d went from %v to %v", i, before, after)
		}
		moved += 3 - len(kept)
	}
	if moved == 0 {
		t.Error("the new node got no key")
	}
}

func TestPickMatchesAFullSortInAnyOrderOfNodes(t *testing.T) {
	random := rand.New(rand.NewPCG(2, 2))
	nodes := equalNodes("n", 40, 1)
	for i := range nodes {
		nodes[i].Weight += random.IntN(100)
	}
	all := New(nodes).members
	for i := range 500 {
		draw := func(m member) float64 { return -math.Log1p(-float64(mix(key(i)^m.seed)>>11)/(1<<53)) * m.inverse }
		slices.SortFunc(all, func(a, b member) int { return cmp.Compare(draw(a), draw(b)) })
		random.Shuffle(len(nodes), func(a, b int) { nodes[a], nodes[b] = nodes[b], nodes[a] })
		n := 1 + random.IntN(45)
		got := New(nodes).Pick(key(i), n)
		if !slices.EqualFunc(got, all[:min(n, 40)], func(name string, m member) bool { return name == m.name }) {
			t.Fatalf("key %d: got %v", i, got)
		}
	}
}

func TestOddInput(t *testing.T) {
	ring := New([]Node{{"a", 1}, {"a", 5}, {"idle", 0}, {"negative", -1}})
	if got := ring.Pick(1, 3); !slices.Equal(got, []string{"a"}) {
		t.Errorf("got %v, want a alone", got)
	}
	if got := append(ring.Pick(1, -1), New(nil).Pick(1, 3)...); len(got) != 0 {
		t.Errorf("got %v, want none", got)
	}
	if Key("ab", "c") == Key("a", "bc") {
		t.Error("the boundary between parts does not count")
	}
}

func BenchmarkPick(b *testing.B) {
	for _, n := range []int{10, 1000} {
		b.Run(fmt.Sprintf("nodes=%d", n), func(b *testing.B) {
			ring := New(equalNodes("n", n, 16))
			for i := uint64(0); b.Loop(); i++ {
				ring.Pick(i, 3)
			}
		})
	}
}
