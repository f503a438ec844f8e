// Package heap is a typed binary min-heap whose items know their own place, so
// that any item can be removed or reordered in logarithmic time. It differs
// from container/heap in needing no type assertions and no adapter per use.
//
// It imports nothing of slotd.
package heap

// Place is an item's position in a heap. The zero value is in no heap.
type Place struct{ plusOne int32 }

// Held reports whether the item is in a heap.
func (p *Place) Held() bool { return p.plusOne != 0 }

// Item is what a Heap holds. An item is in one heap at a time.
type Item[T any] interface {
	Before(other T) bool
	Place() *Place
}

// Heap keeps its least item on top. The zero value is empty.
type Heap[T Item[T]] struct{ items []T }

// Len returns the number of items.
func (h *Heap[T]) Len() int { return len(h.items) }

// Top returns the least item. The heap must not be empty.
func (h *Heap[T]) Top() T { return h.items[0] }

// Put adds item, or moves it to its right place after its key has changed.
func (h *Heap[T]) Put(item T) {
	if !item.Place().Held() {
		h.items = append(h.items, item)
		h.set(len(h.items)-1, item)
	}
	h.sift(int(item.Place().plusOne) - 1)
}

// Remove takes item out, if it is in.
func (h *Heap[T]) Remove(item T) {
	if !item.Place().Held() {
		return
	}
	at, last := int(item.Place().plusOne)-1, len(h.items)-1
	h.set(at, h.items[last])
	clear(h.items[last:])
	h.items = h.items[:last]
	*item.Place() = Place{}
	if at < last {
		h.sift(at)
	}
}

func (h *Heap[T]) set(at int, item T) {
	h.items[at] = item
	item.Place().plusOne = int32(at + 1)
}

// sift moves the item at the given index up or down to where it belongs.
func (h *Heap[T]) sift(at int) {
	item := h.items[at]
	for at > 0 && item.Before(h.items[(at-1)/2]) {
		h.set(at, h.items[(at-1)/2])
		at = (at - 1) / 2
	}
	for child := 2*at + 1; child < len(h.items); child = 2*at + 1 {
		if child+1 < len(h.items) && h.items[child+1].Before(h.items[child]) {
			child++
		}
		if !h.items[child].Before(item) {
			break
		}
		h.set(at, h.items[child])
		at = child
	}
	h.set(at, item)
}
