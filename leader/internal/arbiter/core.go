package arbiter

import (
	"cmp"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/slotd/slotd/internal/apierr"
	"github.com/slotd/slotd/internal/scheduler"
	"github.com/slotd/slotd/internal/store"
	"github.com/slotd/slotd/internal/wire"
	"github.com/slotd/slotd/leader/internal/view"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
	"github.com/slotd/slotd/pkg/policy"
)

// takeoverWait bounds how long a new arbiter waits for all leaders to name their
// waiters. Granting sooner would let the first to connect jump the queue.
const takeoverWait = 500 * time.Millisecond

// Core is the state of one term. After any calls that report events, call
// Decide, then send what Flush yields, and write what NextCommit returns.
type Core struct {
	term      int64
	scheduler *scheduler.Scheduler
	nodes     map[string]*wire.Node // online, by name
	leaders   map[string]*leader    // by instance; those with a session or a ticket
	tickets   map[string]*ticket
	journal   journal
	seq       uint64
	// rateLimited is true once etcd is sure to know that tokens have been spent.
	rateLimited bool

	// awaited is the leaders to hear from before granting, for takeoverWait after began.
	awaited  map[string]bool
	began    time.Time
	granting bool
	// arrivals may have to be told that they are queued.
	arrivals  []*ticket
	unflushed []*Session
}

// ticket is small, because there may be very many waiters.
type ticket struct {
	id    string
	owner *leader
	// session is the one that last named it, or nil for one read from etcd.
	session *Session
	order   scheduler.Order
	label   string
	lease   time.Duration
	// granted is nil while it waits.
	*granted
	round    uint32
	attended bool
	// early is true if its leader can use a grant that is still being written.
	early bool
	// queued is true once it has been told that it waits, and announced once it has
	// been told of its grant.
	queued, announced bool
}

type granted struct {
	record *store.Ticket
	// nodes are the record's, until the grant is announced.
	nodes []*wire.Node
	// stamp is its session's at the grant.
	stamp int64
	// placed is true while its leader knows of a grant that is still being written.
	placed bool
	// adopted is true until its new leader has been told.
	adopted bool
	// denials wait until the move is in etcd.
	denials []denial
	// probeAt is when to ask its agents next, while it is an orphan.
	probeAt time.Time
	probe   *Probe
}

// Takeover is what a new arbiter has read.
type Takeover struct {
	Term   int64
	Policy *policy.Policy
	Nodes  []store.Node
	Grants store.Grants
	// RateLimited is true if an earlier term may have spent tokens.
	RateLimited bool
	// Leaders is the instances that are expected to connect.
	Leaders []string
}

// NewCore begins a term. Each ticket counts until its leader or its agents say
// that it is over.
func NewCore(now time.Time, t Takeover) *Core {
	c := &Core{
		term: t.Term, scheduler: scheduler.New(t.Policy), journal: newJournal(now, t.Term, t.Grants),
		leaders: map[string]*leader{}, tickets: map[string]*ticket{},
		awaited: map[string]bool{}, began: now,
	}
	if c.SetNodes(t.Nodes); t.RateLimited {
		c.scheduler.EmptyBuckets(now)
		c.rateLimited = true
	}
	for _, instance := range t.Leaders {
		c.awaited[instance] = true
	}
	for _, record := range slices.Concat(t.Grants.Keyed, t.Grants.Journaled) {
		restored := c.add(record.ID, c.leader(record.Leader, record.LeaderInstance))
		c.restore(restored, record)
		restored.orphan(now)
	}
	return c
}

// restore counts a ticket that runs already.
func (c *Core) restore(t *ticket, record *store.Ticket) {
	t.granted, t.lease, t.announced = &granted{record: record}, record.Lease(), true
	seats := make([]scheduler.Seat, len(record.Nodes))
	for i, n := range record.Nodes {
		seats[i] = scheduler.Seat{Node: n.Name, Lane: n.Lane}
	}
	c.scheduler.Restore(scheduler.Grant{
		Query: scheduler.Query{ID: record.ID, Workload: record.Workload, Org: record.Org, User: record.User, Actor: record.Actor},
		Seats: seats, SlotsPerNode: record.SlotsPerNode(), Since: record.StartedAt, Bypass: record.Bypass,
	})
}

// SetNodes replaces the online nodes.
func (c *Core) SetNodes(online []store.Node) {
	c.nodes = make(map[string]*wire.Node, len(online))
	for _, n := range online {
		c.nodes[n.Name] = &wire.Node{Name: n.Name, Address: n.Address, Instance: n.Instance}
	}
	c.scheduler.SetNodes(view.SchedulerNodes(online))
}

// SetPolicy puts another policy in force.
func (c *Core) SetPolicy(now time.Time, p *policy.Policy) {
	for _, q := range c.scheduler.SetPolicy(p) {
		c.refuse(now, c.tickets[q.ID], apierr.New(apiv1.CodeUnknownWorkload,
			"the policy changed while the query waited, and workload %q was dropped", q.Workload))
	}
}

// Decide grants what can run.
func (c *Core) Decide(now time.Time) {
	if !c.granting {
		if len(c.awaited) > 0 && now.Sub(c.began) < takeoverWait {
			return
		}
		c.granting = true
		for _, l := range c.sortedLeaders() {
			if l.session != nil && l.session.synced {
				c.ready(l.session)
			}
		}
	}
	for d, ok := c.scheduler.Next(now); ok; d, ok = c.scheduler.Next(now) {
		if d.Refusal != nil {
			c.refuse(now, c.tickets[d.ID], apierr.New(d.Refusal.Code, "%v", d.Refusal))
		} else {
			c.grant(now, c.tickets[d.ID], d.Grant)
		}
	}
	for _, t := range c.arrivals {
		if c.tickets[t.id] == t && t.granted == nil {
			t.queued = true
			c.reply(t, &wire.Reply{Queued: t.wireOrder()})
		}
	}
	clear(c.arrivals)
	c.arrivals = c.arrivals[:0]
}

// WakeAt returns when to call Decide and NextCommit even if nothing happens, or the
// zero time. It leaves out a commit that is due already.
func (c *Core) WakeAt(now time.Time) time.Time {
	if at := c.journal.nextAt(now); at.After(now) {
		return scheduler.Earlier(c.scheduler.WakeAt(), at)
	}
	return c.scheduler.WakeAt()
}

func queryOf(ask *wire.Ask) scheduler.Query {
	return scheduler.Query{
		ID: ask.GetId(), Workload: ask.GetWorkload(), Org: ask.GetOrg(), User: ask.GetUser(), Actor: ask.GetActor(), Stream: ask.GetStream(),
		Order: scheduler.Order{Term: ask.GetOrder().GetTerm(), Seq: ask.GetOrder().GetSeq()},
	}
}

func (c *Core) addAsked(s *Session, ask *wire.Ask) *ticket {
	t := c.add(ask.GetId(), s.leader)
	t.session, t.round, t.label, t.attended = s, ask.GetRound(), ask.GetLabel(), ask.GetAttended()
	t.early = ask.GetEarly()
	t.lease = time.Duration(ask.GetLeaseMs()) * time.Millisecond
	return t
}

func (c *Core) ask(now time.Time, s *Session, ask *wire.Ask) {
	q, enqueue := queryOf(ask), c.scheduler.Requeue
	switch t := c.tickets[q.ID]; {
	case t != nil && (t.owner != s.leader || t.round >= ask.GetRound()):
		return
	case t != nil:
		// One read from etcd has no order, which puts it first: it has had its turn.
		q.Order = cmp.Or(q.Order, t.order)
		c.remove(now, t)
	case ask.GetOrder() == nil:
		c.seq++
		q.Order, enqueue = scheduler.Order{Term: c.term, Seq: c.seq}, c.scheduler.Enqueue
	}
	t := c.addAsked(s, ask)
	t.order = q.Order
	if refusal := enqueue(q); refusal != nil {
		c.refuse(now, t, apierr.New(refusal.Code, "%v", refusal))
	} else {
		c.arrivals = append(c.arrivals, t)
	}
}

func (c *Core) refuse(now time.Time, t *ticket, why *apiv1.Error) {
	c.reply(t, &wire.Reply{Refused: why})
	c.remove(now, t)
}

func (c *Core) grant(now time.Time, t *ticket, g scheduler.Grant) {
	nodes := make([]*wire.Node, len(g.Seats))
	for i, seat := range g.Seats {
		if nodes[i] = c.nodes[seat.Node]; seat.Lane != 0 {
			nodes[i] = proto.CloneOf(nodes[i])
			nodes[i].Lane = int32(seat.Lane)
		}
	}
	t.granted = &granted{record: t.recordOf(g, nodes), nodes: nodes, stamp: t.session.stamp}
	if !c.rateLimited && c.scheduler.RateLimited(g.Workload) {
		c.rateLimited, c.journal.rateLimited = true, true
	}
	c.journal.put(now, t.record)
}

func (t *ticket) recordOf(g scheduler.Grant, nodes []*wire.Node) *store.Ticket {
	record := &store.Ticket{
		ID: t.id, Workload: g.Workload, Org: g.Org, User: g.User, Actor: g.Actor, Label: t.label, Bypass: g.Bypass,
		Leader: t.owner.name, LeaderInstance: t.owner.instance,
		Nodes: make([]store.TicketNode, len(nodes)), Slots: g.SlotsPerNode * len(nodes),
		StartedAt: g.Since.UTC().Truncate(time.Millisecond), LeaseMillis: t.lease.Milliseconds(), Attended: t.attended,
	}
	for i, n := range nodes {
		record.Nodes[i] = store.TicketNode{Name: n.GetName(), Address: n.GetAddress(), Instance: n.GetInstance(), Lane: int(n.GetLane())}
	}
	return record
}

func (c *Core) add(id string, owner *leader) *ticket {
	t := &ticket{id: id, owner: owner}
	c.tickets[id], owner.tickets[id] = t, t
	return t
}

func (c *Core) remove(now time.Time, t *ticket) {
	c.scheduler.Remove(now, t.id)
	if t.granted != nil {
		c.sendDenials(t)
		c.journal.delete(now, t.id)
	}
	delete(c.tickets, t.id)
	delete(t.owner.tickets, t.id)
	c.forgetIfIdle(t.owner)
}

func (t *ticket) wireOrder() *wire.Order { return &wire.Order{Term: t.order.Term, Seq: t.order.Seq} }

func nodesOf(record *store.Ticket) []*wire.Node {
	nodes := make([]*wire.Node, len(record.Nodes))
	for i, n := range record.Nodes {
		nodes[i] = &wire.Node{Name: n.Name, Address: n.Address, Instance: n.Instance, Lane: int32(n.Lane)}
	}
	return nodes
}
