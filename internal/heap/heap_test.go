package heap

import (
	"math/rand/v2"
	"testing"
)

type item struct {
	key   int
	in    bool
	place Place
}

func (i *item) Before(o *item) bool { return i.key < o.key }
func (i *item) Place() *Place       { return &i.place }

func TestTopMatchesAScan(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	items := make([]item, 50)
	var h Heap[*item]
	for step := range 20_000 {
		it := &items[random.IntN(len(items))]
		if it.in = random.IntN(3) > 0; it.in {
			it.key = random.IntN(100)
			h.Put(it)
		} else {
			h.Remove(it)
		}
		count, least := 0, 100
		for _, other := range items {
			if other.in {
				count, least = count+1, min(least, other.key)
			}
		}
		if h.Len() != count || count > 0 && h.Top().key != least {
			t.Fatalf("step %d: heap has %d items, want %d with %d on top", step, h.Len(), count, least)
		}
	}
}
