package intake

import (
	"context"
	"sync"
	"time"

	"github.com/slotd/slotd/internal/apierr"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

// BriefWait is how long a call may wait in a place that WaitBriefly gave it.
const BriefWait = 2 * time.Second

// Call is one request's account. A nil Call, as that of a server which does not use
// this package, has no limits.
type Call struct {
	conn *Conn

	mu    sync.Mutex
	class Class
	// held is what the call is charged in its class's budget.
	held  int
	ended bool
}

type callKey struct{}

// CallOf returns the call of a request's context, or nil.
func CallOf(ctx context.Context) *Call {
	call, _ := ctx.Value(callKey{}).(*Call)
	return call
}

// take charges bytes that the call can do without, or says why it cannot have them.
func (c *Call) take(bytes int) *apiv1.Error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.ended {
		return nil
	}
	refusal := c.conn.budget(c.class).take(c.conn, bytes)
	if refusal == nil {
		c.held += bytes
	}
	return refusal
}

func (c *Call) force(bytes int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.ended {
		c.conn.budget(c.class).force(c.conn, bytes)
		c.held += bytes
	}
}

func (c *Call) give(bytes int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.giveLocked(min(bytes, c.held))
}

func (c *Call) giveLocked(bytes int) {
	c.conn.budget(c.class).give(c.conn, bytes)
	c.held -= bytes
}

func (c *Call) giveAll() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.giveLocked(c.held)
}

func (c *Call) end() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.giveLocked(c.held)
	c.ended = true
}

// Work keeps the call's connection from being closed to make room, until done. It is
// for the time in which the caller waits for the process, and not the other way round.
func (c *Call) Work() (done func()) {
	if c == nil {
		return func() {}
	}
	c.conn.keep()
	return c.conn.release
}

// Wait gives the call a place in which it may wait for as long as it likes. The place
// stands in for what the call has been charged so far.
func (c *Call) Wait(owner Owner) (leave func(), _ *apiv1.Error) {
	if c == nil {
		return func() {}, nil
	}
	leave, refusal := c.enter(c.conn.listener.long, owner)
	if refusal != nil {
		c.conn.refusals.Add(1)
	} else {
		c.conn.refusals.Store(0)
	}
	return leave, refusal
}

// WaitBriefly is for a call that Wait has refused, to find out whether it needs to wait.
func (c *Call) WaitBriefly(owner Owner) (leave func(), _ *apiv1.Error) {
	return c.enter(c.conn.listener.brief, owner)
}

func (c *Call) enter(r *room, owner Owner) (leave func(), _ *apiv1.Error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	bytes := max(c.held-callBytes, minPlaceBytes)
	if !r.enter(c.conn, owner, bytes) {
		return nil, apierr.New(apiv1.CodeQueueFull, "too many calls wait on this server already, in all or for this user: try again later, or raise its --max-connections")
	}
	c.giveLocked(c.held)
	return func() { r.leave(c.conn, owner, bytes) }, nil
}
