package wire

import (
	"iter"

	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

// MaxBatchBytes bounds a batch of more than one item. It is a quarter of what a
// leader of any release takes in one message.
const MaxBatchBytes = 1 << 20

// item is a request or a reply.
type item interface {
	// mostBytes is never less than the item's encoded size. proto.Size would walk
	// each message once more.
	mostBytes() int
}

// Batches splits items, in order, into batches of at most MaxBatchBytes. No items
// make one empty batch, which is a heartbeat.
func Batches[T item](items []T) iter.Seq[[]T] {
	return func(yield func([]T) bool) {
		first, size := 0, 0
		for i, next := range items {
			nextSize := next.mostBytes()
			if i > first && size+nextSize > MaxBatchBytes {
				if !yield(items[first:i]) {
					return
				}
				first = i
				size = 0
			}
			size += nextSize
		}
		yield(items[first:])
	}
}

// numbersBytes is room for the numbers, tags and lengths of any one message, and
// textBytes for those of an element of a list.
const numbersBytes, textBytes = 128, 24

func (x *Request) mostBytes() int {
	hello := x.GetHello()
	return numbersBytes + len(x.GetRelease()) + len(x.GetSeal()) + len(x.GetEnded().GetId()) + x.GetAsk().mostBytes() +
		len(hello.GetLeader()) + len(hello.GetInstance()) + listBytes(hello.GetUnderstands()) + hello.GetWitness().GetRoster().mostBytes()
}

func (x *Reply) mostBytes() int {
	return numbersBytes + len(x.GetId()) + refusalBytes(x.GetRefused()) + len(x.GetReleased().GetReason()) +
		x.GetGrant().mostBytes() + x.GetPlaced().mostBytes() + x.GetAdopted().mostBytes() + x.GetRoster().mostBytes()
}

func (x *Ask) mostBytes() int {
	if x == nil {
		return 0
	}
	return numbersBytes + len(x.Id) + len(x.Workload) + len(x.Org) + len(x.User) + len(x.Label) + listBytes(x.Actor) + x.Running.mostBytes()
}

func (x *Grant) mostBytes() int {
	if x == nil {
		return 0
	}
	size := numbersBytes
	for _, n := range x.Nodes {
		size += textBytes + len(n.GetName()) + len(n.GetAddress()) + len(n.GetInstance())
	}
	return size
}

func (x *Roster) mostBytes() int {
	size := len(x.GetStall())
	for _, l := range x.GetLeaders() {
		size += textBytes + len(l.GetName()) + len(l.GetInstance())
	}
	return size
}

func listBytes(texts []string) (size int) {
	for _, text := range texts {
		size += textBytes + len(text)
	}
	return size
}

func refusalBytes(e *apiv1.Error) int {
	return len(e.GetCode()) + len(e.GetMessage()) + len(e.GetTicket()) + len(e.GetWorkload())
}
