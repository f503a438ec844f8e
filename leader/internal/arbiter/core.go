package arbiter

import (
	"cmp"
	"time"

	"github.com/slotd/slotd/internal/apierr"
	"github.com/slotd/slotd/internal/scheduler"
	"github.com/slotd/slotd/internal/store"
	"github.com/slotd/slotd/internal/wire"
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

	// awaited is the leaders to hear from before granting, until awaitUntil.
	awaited    map[string]bool
	awaitUntil time.Time
	granting   bool
	// arrivals may have to be told that they are queued.
	arrivals  []*ticket
	unflushed []*Session
}

// ticket is waiting if it has no record, and otherwise granted.
type ticket struct {
	id    string
	owner *leader
	// session is the one that last named it, or nil for one read from etcd.
	session *Session
	round   uint32
	order   scheduler.Order
	label   string
	lease   time.Duration
	// queued is true once it has been told that it waits.
	queued bool

	record *store.Ticket
	// stamp is its session's at the grant; announced, whether the grant was sent.
	stamp     int64
	announced bool
	// probeAt is when to ask its agents next, while it is an orphan.
	probeAt time.Time
	probe   *Probe
}

// Takeover is what a new arbiter has read.
type Takeover struct {
	Term    int64
	Policy  *policy.Policy
	Nodes   []store.Node
	Tickets []*store.Ticket
	// Junk is the IDs under which etcd has something that is no ticket.
	Junk []string
	// Leaders is the instances that are expected to connect.
	Leaders []string
}

// NewCore begins a term. Each ticket counts until its leader or its agents say
// that it is over.
func NewCore(now time.Time, t Takeover) *Core {
	c := &Core{
		term: t.Term, scheduler: scheduler.New(t.Policy), journal: newJournal(),
		leaders: map[string]*leader{}, tickets: map[string]*ticket{},
		awaited: map[string]bool{}, awaitUntil: now.Add(takeoverWait),
	}
	c.SetNodes(t.Nodes)
	for _, instance := range t.Leaders {
		c.awaited[instance] = true
	}
	for _, id := range t.Junk {
		c.journal.stored[id] = true
		c.journal.delete(id)
	}
	for _, record := range t.Tickets {
		restored := c.add(record.ID, c.leader(record.Leader, record.LeaderInstance))
		restored.record, restored.lease, restored.announced = record, record.Lease(), true
		restored.orphan(now)
		c.journal.stored[record.ID] = true
		names := make([]string, len(record.Nodes))
		for i, n := range record.Nodes {
			names[i] = n.Name
		}
		c.scheduler.Restore(scheduler.Grant{
			Query: scheduler.Query{ID: record.ID, Workload: record.Workload, Org: record.Org, User: record.User},
			Nodes: names, SlotsPerNode: record.SlotsPerNode(), Since: record.StartedAt,
		})
	}
	return c
}

// SetNodes replaces the online nodes.
func (c *Core) SetNodes(online []store.Node) {
	c.nodes = make(map[string]*wire.Node, len(online))
	nodes := make([]scheduler.Node, len(online))
	for i, n := range online {
		c.nodes[n.Name] = &wire.Node{Name: n.Name, Address: n.Address, Instance: n.Instance}
		nodes[i] = scheduler.Node{Name: n.Name, Slots: n.Slots, RoleGroup: n.RoleGroup}
	}
	c.scheduler.SetNodes(nodes)
}

// SetPolicy puts another policy in force.
func (c *Core) SetPolicy(now time.Time, p *policy.Policy) {
	for _, q := range c.scheduler.SetPolicy(p) {
		c.refuse(now, c.tickets[q.ID], apierr.New(apiv1.CodeUnknownWorkload,
			"the policy changed while the query waited, and workload %q no longer takes queries", q.Workload))
	}
}

// Decide grants what can run.
func (c *Core) Decide(now time.Time) {
	if !c.granting {
		if len(c.awaited) > 0 && now.Before(c.awaitUntil) {
			return
		}
		c.granting = true
		for _, l := range c.sortedLeaders() {
			if l.session != nil && l.session.synced {
				c.ready(l.session)
			}
		}
	}
	for g, ok := c.scheduler.Next(now); ok; g, ok = c.scheduler.Next(now) {
		c.grant(c.tickets[g.ID], g)
	}
	for _, t := range c.arrivals {
		if c.tickets[t.id] == t && t.record == nil {
			t.queued = true
			c.reply(t, &wire.Reply{Reply: &wire.Reply_Queued{Queued: t.wireOrder()}})
		}
	}
	clear(c.arrivals)
	c.arrivals = c.arrivals[:0]
}

func (c *Core) ask(now time.Time, s *Session, ask *wire.Ask) {
	order := scheduler.Order{Term: ask.GetOrder().GetTerm(), Seq: ask.GetOrder().GetSeq()}
	t, known := c.tickets[ask.GetId()]
	if known && (t.owner != s.leader || t.round >= ask.GetRound()) {
		return
	}
	if known {
		// One read from etcd has no order, which puts it first: it has had its turn.
		order = cmp.Or(order, t.order)
		c.remove(now, t)
	}
	t = c.add(ask.GetId(), s.leader)
	t.session, t.round, t.order = s, ask.GetRound(), order
	t.label, t.lease = ask.GetLabel(), time.Duration(ask.GetLeaseMs())*time.Millisecond
	if !known && ask.GetOrder() == nil {
		if err := c.scheduler.CheckFit(ask.GetWorkload()); err != nil {
			c.refuse(now, t, apierr.New(apiv1.CodeNeverFits, "%v", err))
			return
		}
		c.seq++
		t.order = scheduler.Order{Term: c.term, Seq: c.seq}
	}
	if err := c.scheduler.Enqueue(scheduler.Query{
		ID: t.id, Workload: ask.GetWorkload(), Org: ask.GetOrg(), User: ask.GetUser(), Stream: ask.GetStream(), Order: t.order,
	}); err != nil {
		c.refuse(now, t, apierr.New(apiv1.CodeUnknownWorkload, "%v", err))
		return
	}
	c.arrivals = append(c.arrivals, t)
}

func (c *Core) refuse(now time.Time, t *ticket, why *apiv1.Error) {
	c.reply(t, &wire.Reply{Reply: &wire.Reply_Refused{Refused: why}})
	c.remove(now, t)
}

func (c *Core) grant(t *ticket, g scheduler.Grant) {
	t.stamp = t.session.stamp
	t.record = &store.Ticket{
		ID: t.id, Workload: g.Workload, Org: g.Org, User: g.User, Label: t.label,
		Leader: t.owner.name, LeaderInstance: t.owner.instance,
		Nodes: make([]store.TicketNode, len(g.Nodes)), Slots: g.SlotsPerNode * len(g.Nodes),
		StartedAt: g.Since.UTC().Truncate(time.Millisecond), LeaseMillis: t.lease.Milliseconds(),
	}
	for i, name := range g.Nodes {
		t.record.Nodes[i] = store.TicketNode{Name: name, Address: c.nodes[name].GetAddress(), Instance: c.nodes[name].GetInstance()}
	}
	c.journal.put(t.record)
}

// NextCommit returns the changes to write next. Report them with Committed
// before asking again; if they fail, the term is over.
func (c *Core) NextCommit() []store.Change { return c.journal.take(store.MaxCommitWrites) }

// Committed announces the grants among the changes that still stand.
func (c *Core) Committed(changes []store.Change) {
	for _, change := range changes {
		if t := c.tickets[change.ID]; change.Ticket != nil && t != nil && t.record == change.Ticket {
			t.announced = true
			c.reply(t, &wire.Reply{Reply: &wire.Reply_Grant{Grant: &wire.Grant{
				Order: t.wireOrder(), Nodes: nodesOf(t.record), SlotsPerNode: int32(t.record.SlotsPerNode()), Stamp: t.stamp,
			}}})
		}
	}
}

func (c *Core) add(id string, owner *leader) *ticket {
	t := &ticket{id: id, owner: owner}
	c.tickets[id], owner.tickets[id] = t, t
	return t
}

func (c *Core) remove(now time.Time, t *ticket) {
	c.scheduler.Remove(now, t.id)
	if t.record != nil {
		c.journal.delete(t.id)
	}
	delete(c.tickets, t.id)
	delete(t.owner.tickets, t.id)
	c.forgetIfIdle(t.owner)
}

func (t *ticket) wireOrder() *wire.Order { return &wire.Order{Term: t.order.Term, Seq: t.order.Seq} }

func nodesOf(record *store.Ticket) []*wire.Node {
	nodes := make([]*wire.Node, len(record.Nodes))
	for i, n := range record.Nodes {
		nodes[i] = &wire.Node{Name: n.Name, Address: n.Address, Instance: n.Instance}
	}
	return nodes
}
