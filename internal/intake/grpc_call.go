package intake

import (
	"context"
	"encoding/binary"
	"sync"
	"time"

	"github.com/slotd/slotd/internal/apierr"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

const (
	// prefixBytes come before each gRPC message: whether it is compressed, and its size.
	prefixBytes = 5
	// messageBytes is charged for a message besides its size, so that empty ones count.
	messageBytes = 64
)

// grpcCall follows the messages of one gRPC call on the wire. Each is charged from its
// prefix on, and has a deadline.
type grpcCall struct {
	Call
	caller Identity
	// streams and replyStreams say whether there may be several requests, and replies.
	streams, replyStreams bool
	limit                 int
	// cancel ends the call's context, which is all that stops gRPC from reading a request.
	cancel context.CancelCauseFunc
	// decided is closed once the request is whole or refused. It is nil unless the
	// handler waits for that, and so can answer with the refusal.
	decided chan struct{}

	wire   sync.Mutex
	state  requestState
	prefix []byte
	// missing is what is still to come of the message in progress.
	missing int
	// charges are those of the messages that the handler has yet to receive.
	charges []int
	refusal *apiv1.Error
	// compressed says that a message may be larger than its prefix said.
	compressed bool
	unsent     int
	// The timers run while a request is incomplete, and while a reply is unsent.
	arrival, departure *time.Timer
	awaited            bool
}

type requestState int

const (
	arriving requestState = iota
	whole
	refused
)

// start sets the deadline of a call that has one request, which is due from now.
func (c *grpcCall) start() {
	c.wire.Lock()
	defer c.wire.Unlock()
	if !c.streams {
		c.awaitLocked(smallRequestWait)
	}
}

func (c *grpcCall) awaitLocked(wait time.Duration) {
	c.awaited = true
	if c.arrival != nil {
		c.arrival.Reset(wait)
		return
	}
	c.arrival = time.AfterFunc(wait, func() {
		c.wire.Lock()
		defer c.wire.Unlock()
		if c.awaited {
			c.refuseLocked(apierr.Unavailable("the request has not arrived whole in time: it has %v, or %v if it is over %d bytes", smallRequestWait, TransferWait, MaxRequestBytes))
		}
	})
}

func (c *grpcCall) stopAwaitingLocked() {
	if c.awaited {
		c.awaited = false
		c.arrival.Stop()
	}
}

// arrived takes the next bytes of the request.
func (c *grpcCall) arrived(content []byte, last bool) {
	c.wire.Lock()
	defer c.wire.Unlock()
	for len(content) > 0 && c.state == arriving {
		content = content[c.scanLocked(content):]
	}
	switch {
	case c.state != arriving:
		c.force(len(content)) // gRPC keeps these too, until the refusal is sent.
	case last:
		c.decideLocked(whole)
	case c.streams && !c.awaited && (c.missing > 0 || len(c.prefix) > 0):
		c.awaitLocked(TransferWait)
	}
}

// scanLocked reads on to the end of a prefix or of a message, and returns how far that is.
func (c *grpcCall) scanLocked(content []byte) int {
	var size int
	if c.missing > 0 {
		size = min(c.missing, len(content))
		c.missing -= size
	} else {
		size = min(prefixBytes-len(c.prefix), len(content))
		c.prefix = append(c.prefix, content[:size]...)
		if len(c.prefix) == prefixBytes {
			c.beginMessageLocked()
		}
	}
	if c.streams && c.missing == 0 && len(c.prefix) == 0 {
		c.stopAwaitingLocked()
	}
	return size
}

func (c *grpcCall) beginMessageLocked() {
	compressed, size := c.prefix[0] != 0, int(binary.BigEndian.Uint32(c.prefix[1:]))
	c.prefix = c.prefix[:0]
	if size > c.limit {
		c.refuseLocked(tooLarge(c.limit))
		return
	}
	charge := size + messageBytes
	if compressed {
		charge += maxPolicyBytes // What it can grow to.
		c.compressed = true
	}
	if refusal := c.take(charge); refusal != nil {
		c.refuseLocked(refusal)
		return
	}
	c.missing = size
	c.charges = append(c.charges, charge)
	if !c.streams && size > MaxRequestBytes && len(c.charges) == 1 {
		c.awaitLocked(TransferWait)
	}
}

func tooLarge(limit int) *apiv1.Error {
	return apierr.New(apiv1.CodeTooLarge, "the request is over %d bytes: send less", limit)
}

func (c *grpcCall) refuseLocked(why *apiv1.Error) {
	c.refusal = why
	c.decideLocked(refused)
	if c.decided == nil {
		c.cancel(why)
	}
}

func (c *grpcCall) decideLocked(state requestState) {
	c.state = state
	c.stopAwaitingLocked()
	if c.decided != nil {
		close(c.decided)
	}
}

// whyRefused returns nil unless the request has been refused.
func (c *grpcCall) whyRefused() *apiv1.Error {
	c.wire.Lock()
	defer c.wire.Unlock()
	return c.refusal
}

// check refuses a request that gRPC has read in spite of its refusal, or that has grown
// too large by being decompressed.
func (c *grpcCall) check(request any) *apiv1.Error {
	c.wire.Lock()
	defer c.wire.Unlock()
	if c.refusal == nil && c.compressed && sizeOf(request) > c.limit {
		return tooLarge(c.limit)
	}
	return c.refusal
}

// received ends the charge for the oldest message, which the handler now has.
func (c *grpcCall) received() {
	c.wire.Lock()
	defer c.wire.Unlock()
	if len(c.charges) > 0 {
		c.give(c.charges[0])
		c.charges = c.charges[1:]
	}
}

// queued notes a reply of so many bytes, which have been charged. If the caller does not
// take them, only closing its connection makes gRPC drop them.
func (c *grpcCall) queued(bytes int) {
	c.wire.Lock()
	defer c.wire.Unlock()
	if c.departure == nil {
		c.departure = time.AfterFunc(TransferWait, c.abandonReplies)
	} else if c.unsent == 0 {
		c.departure.Reset(TransferWait)
	}
	c.unsent += bytes
}

func (c *grpcCall) abandonReplies() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.ended {
		c.conn.shed()
	}
}

// left takes the number of bytes of replies that have gone out. A single reply is kept
// whole until the call ends, so only a stream's give anything back.
func (c *grpcCall) left(bytes int) {
	c.wire.Lock()
	defer c.wire.Unlock()
	if c.departure == nil || !c.replyStreams {
		return
	}
	bytes = min(bytes, c.unsent)
	c.give(bytes)
	c.unsent -= bytes
	if c.unsent == 0 {
		c.departure.Stop()
	} else {
		c.departure.Reset(TransferWait)
	}
}

func (c *grpcCall) end() {
	c.wire.Lock()
	defer c.wire.Unlock()
	c.stopAwaitingLocked()
	if c.departure != nil {
		c.departure.Stop()
	}
	c.Call.end()
}
