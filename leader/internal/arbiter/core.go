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

// maxStoredBytes bounds what the running tickets take in etcd. It is an eighth of
// etcd's default quota, which leaves room for the history that awaits compaction.
const maxStoredBytes = 256 << 20

// Core is the state of one term. After any calls that report events, call
// Decide, then send what Flush yields, and write what NextCommit returns.
type Core struct {
	term      int64
	scheduler *scheduler.Scheduler
	nodes     map[string]*wire.Node // online, by name
	leaders   map[string]*leader    // by instance; those with a session or a ticket, or unaccounted
	tickets   map[string]*ticket
	// storedBytes is the sum of the granted tickets' bytes.
	storedBytes int
	// ended has the adopted tickets that have lately ended, by ID.
	ended map[string]tombstone
	accounts

	journal journal
	// written is the number of the journal's changes that etcd has.
	written  uint64
	deferred []deferred

	// lastOrder is the latest place given out. Its term is this one's number, unless
	// etcd has gone back in time and earlier terms had higher ones.
	lastOrder scheduler.Order
	// rateLimited is true once etcd is sure to know that tokens have been spent.
	rateLimited bool

	// awaited is the leaders to hear from before granting, for takeoverWait after began.
	awaited  map[string]bool
	began    time.Time
	granting bool
	// adoptions wait until then too, since a leader may yet show that their tickets have ended.
	adoptions []adoption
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
	// bytes is what the record took when it was first counted.
	bytes int
	// nodes are the record's, until the grant is announced.
	nodes []*wire.Node
	// stamp is its session's at the grant.
	stamp int64
	// placed is true while its leader knows of a grant that is still being written.
	placed bool
	// adopted is true until its new leader has been told.
	adopted bool
	// probeAt is when its agents may be asked again, while it is an orphan.
	probeAt time.Time
	probe   *Probe
}

// Takeover is what a new arbiter has read.
type Takeover struct {
	Term, TermID int64
	Policy       *policy.Policy
	Nodes        []store.Node
	Grants       store.Grants
	// RateLimited is true if an earlier term may have spent tokens.
	RateLimited bool
	// Leaders is the instances that are expected to connect.
	Leaders []string
	// Witness is what the new arbiter's own leader remembers, or nil.
	Witness *wire.Witness
	// StaleTally is true if the last arbiter was of a release that keeps no tally.
	StaleTally bool
	// WriteOffPrefix is that of the store.
	WriteOffPrefix string
}

// NewCore begins a term. Each ticket counts until its leader or its agents say
// that it is over.
func NewCore(now time.Time, t Takeover) *Core {
	c := &Core{
		term: t.Term, scheduler: scheduler.New(t.Policy), lastOrder: scheduler.Order{Term: t.Term},
		leaders: map[string]*leader{}, tickets: map[string]*ticket{}, ended: map[string]tombstone{},
		awaited: map[string]bool{}, began: now,
	}
	c.SetNodes(t.Nodes)
	for _, instance := range t.Leaders {
		c.awaited[instance] = true
	}
	c.journal = newJournal(now, t.Term, t.Grants)
	for _, record := range slices.Concat(t.Grants.Keyed, t.Grants.Journaled) {
		c.restore(c.add(record.ID, c.leader(now, record.Leader, record.LeaderInstance)), record)
	}
	c.openAccounts(now, t)
	c.rateLimited = t.RateLimited || (t.Grants.Tally != nil && t.Grants.Tally.RateLimited)
	c.journal.rateLimited = c.rateLimited && !t.RateLimited // Its key was deleted.
	// An etcd that has lost keys may have lost both records of spent tokens.
	if c.rateLimited || c.stalled() {
		c.scheduler.EmptyBuckets(now)
	}
	return c
}

// restore counts a ticket that runs already.
func (c *Core) restore(t *ticket, record *store.Ticket) {
	t.lease = record.Lease()
	t.announced = true
	c.charge(t, &granted{record: record, bytes: record.Bytes()})
	seats := make([]scheduler.Seat, len(record.Nodes))
	for i, n := range record.Nodes {
		seats[i] = scheduler.Seat{Node: n.Name, Lane: n.Lane}
	}
	c.scheduler.Restore(scheduler.Grant{
		Query: scheduler.Query{ID: record.ID, Workload: record.Workload, Org: record.Org, User: record.User, Actor: record.Actor},
		Seats: seats, SlotsPerNode: record.SlotsPerNode(), Since: record.StartedAt, Bypass: record.Bypass,
	})
}

// charge makes the ticket a granted one, and counts its bytes and its lease.
func (c *Core) charge(t *ticket, g *granted) {
	t.granted = g
	c.storedBytes += g.bytes
	c.addLease(t.owner, t.lease)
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
	c.sendRoster()
	if !c.granting {
		if len(c.awaited) > 0 && now.Sub(c.began) < takeoverWait {
			return
		}
		c.granting = true
		c.resumeAdoptions(now)
		for _, l := range c.sortedLeaders() {
			if l.session != nil && l.session.synced {
				c.ready(now, l.session)
			}
		}
	}
	for !c.stalled() {
		d, ok := c.scheduler.Next(now)
		if !ok {
			break
		}
		if d.Refusal != nil {
			c.refuse(now, c.tickets[d.ID], apierr.New(d.Refusal.Code, "%v", d.Refusal))
		} else {
			c.grant(now, c.tickets[d.ID], d.Grant)
		}
	}
	c.sendRoster() // A grant may have a longer lease than any before.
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
	var wakeAt time.Time
	if !c.stalled() {
		wakeAt = c.scheduler.WakeAt()
	}
	if at := c.journal.nextAt(now); at.After(now) {
		return scheduler.Earlier(wakeAt, at)
	}
	return wakeAt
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
		c.lastOrder.Seq++
		q.Order = c.lastOrder
		enqueue = c.scheduler.Enqueue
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
	record := t.recordOf(g, nodes)
	bytes := record.Bytes()
	if refusal := c.checkRoom(bytes, len(nodes)); refusal != nil {
		c.refuse(now, t, refusal)
		return
	}
	c.charge(t, &granted{record: record, bytes: bytes, nodes: nodes, stamp: t.session.stamp})
	if !c.rateLimited && c.scheduler.RateLimited(g.Workload) {
		c.rateLimited, c.journal.rateLimited = true, true
	}
	c.journal.put(now, t.record)
}

// checkRoom refuses a grant that etcd has no room for.
func (c *Core) checkRoom(bytes, nodes int) *apiv1.Error {
	if tooLarge := CheckTicketSize(bytes, nodes); tooLarge != nil {
		return tooLarge
	}
	if c.storedBytes+bytes > maxStoredBytes {
		return apierr.New(apiv1.CodeQueueFull, "the running tickets take all of the %d MiB that they may have in etcd: try again later, "+
			"or make tickets smaller with shorter labels and actors or a lower max_nodes_per_query", maxStoredBytes>>20)
	}
	return nil
}

// CheckTicketSize refuses a ticket that would not fit in one write to etcd.
func CheckTicketSize(bytes, nodes int) *apiv1.Error {
	if bytes <= store.MaxTicketBytes {
		return nil
	}
	return apierr.New(apiv1.CodeTooLarge, "on %d nodes the ticket would take %d bytes in etcd, and may take %d: choose fewer with node_selection and max_nodes_per_query",
		nodes, bytes, store.MaxTicketBytes)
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
		c.storedBytes -= t.bytes
		t.owner.dropLease(t.lease)
		c.journal.delete(now, t.id)
		if t.record.Handovers > 0 {
			c.bury(now, t.id, t.record.Handovers, t.lease)
		}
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
