package arbiter

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/slotd/slotd/internal/feature"
	"github.com/slotd/slotd/internal/store"
	"github.com/slotd/slotd/internal/testkit"
	"github.com/slotd/slotd/internal/wire"
)

// stage runs cores one after another over one record of tickets. Its cluster
// has one node, and room for one query.
type stage struct {
	*Core
	t      *testing.T
	now    time.Time
	slots  bool
	stored map[string]*store.Ticket
	epoch  uint64
	terms  int64
	orders map[string]*wire.Order // as told to the leaders
	// tally is the last that was written, and witness what the next arbiter remembers.
	tally   *store.Tally
	witness *wire.Witness
}

func newStage(t *testing.T, slots bool) *stage {
	t.Helper()
	s := &stage{t: t, now: time.Unix(0, 0), slots: slots, stored: map[string]*store.Ticket{}, orders: map[string]*wire.Order{}}
	s.takeOver()
	return s
}

func (s *stage) takeOver(awaited ...string) {
	settings, term := []string{"SHORT_MAX_CONCURRENCY=1"}, int64(1)
	if s.slots {
		settings = append(settings, testkit.SlotsOn...)
	}
	if s.Core != nil {
		term = s.term + 1
	}
	s.terms++
	s.Core = NewCore(s.now, Takeover{
		Term: term, TermID: s.terms, Policy: testkit.WorkGroups(s.t, settings...), Grants: store.Grants{Keyed: slices.Collect(maps.Values(s.stored)), Tally: s.tally},
		Leaders: awaited, Witness: s.witness,
		Nodes: []store.Node{{Process: store.Process{Name: "n", Instance: "i"}, Slots: 16}},
	})
}

func (s *stage) connect(leader string, requests ...*wire.Request) *Session {
	s.t.Helper()
	return s.connectWith(nil, leader, requests...)
}

func (s *stage) connectWith(witness *wire.Witness, leader string, requests ...*wire.Request) *Session {
	s.t.Helper()
	s.epoch++
	session, err := s.Connect(s.now, &wire.Hello{Leader: leader, Instance: leader, Epoch: s.epoch, Term: s.term, Understands: feature.Own(), Witness: witness})
	testkit.OK(s.t, err)
	s.tell(session, append(requests, &wire.Request{Synced: &wire.Synced{}})...)
	return session
}

func (s *stage) tell(session *Session, requests ...*wire.Request) {
	s.Receive(s.now, session, &wire.Requests{Seq: session.received + 1, Requests: requests})
	s.Decide(s.now)
}

func (s *stage) askFor(id string, round uint32) *wire.Request {
	return &wire.Request{Ask: &wire.Ask{Id: id, Round: round, Order: s.orders[id], Workload: "short", LeaseMs: 10_000}}
}

func release(id string) *wire.Request {
	return &wire.Request{Release: id}
}
func hold(id string) *wire.Request {
	return &wire.Request{Ask: &wire.Ask{Id: id, Running: &wire.Grant{}}}
}

func (s *stage) write(batch *store.Batch) {
	if batch == nil {
		return
	}
	for _, record := range batch.Put {
		s.stored[record.ID] = record
	}
	for _, id := range batch.Delete {
		delete(s.stored, id)
	}
	s.tally = &batch.Tally
	s.Committed(batch)
}

// commit also writes the ends that linger.
func (s *stage) commit() {
	s.Decide(s.now)
	s.write(s.NextCommit(s.now.Add(endsLinger)))
}

// want checks the replies since the last check, other than acknowledgements.
func (s *stage) want(expected string) {
	s.t.Helper()
	var got []string
	for _, replies := range s.Flush() {
		for _, r := range replies {
			switch {
			case r.GetGrant() != nil:
				got = append(got, fmt.Sprintf("grant %s/%d", r.GetId(), r.GetRound()))
			case r.GetQueued() != nil:
				got, s.orders[r.GetId()] = append(got, "queued "+r.GetId()), r.GetQueued()
			case r.GetRefused() != nil:
				got = append(got, "refused "+r.GetId())
			case r.GetRevoked() != nil:
				got = append(got, "revoked "+r.GetId())
			}
		}
	}
	testkit.Equal(s.t, "the replies", strings.Join(got, ", "), expected)
}

func (s *stage) wantStored(ids ...string) {
	s.t.Helper()
	testkit.Equal(s.t, "the record", fmt.Sprint(slices.Sorted(maps.Keys(s.stored))), fmt.Sprint(ids))
}

// pass moves the clock on while the given sessions stay alive.
func (s *stage) pass(d time.Duration, alive ...*Session) []*Probe {
	s.now = s.now.Add(d)
	for _, session := range alive {
		s.tell(session)
	}
	return s.Tick(s.now)
}

func TestAGrantIsWrittenBeforeItIsAnnounced(t *testing.T) {
	s := newStage(t, true)
	a := s.connect("A", s.askFor("a1", 1), s.askFor("a2", 1))
	inFlight := s.NextCommit(s.now)
	s.want("queued a2")
	s.write(inFlight)
	s.want("grant a1/1")
	s.tell(a, release("a1"))
	s.commit()
	s.want("grant a2/1")
	s.wantStored("a2")
}

func TestAReleaseThatRacesWithItsGrantLeavesNothing(t *testing.T) {
	s := newStage(t, true)
	a := s.connect("A", s.askFor("before", 1))
	s.tell(a, release("before"), s.askFor("during", 1))
	inFlight := s.NextCommit(s.now)
	testkit.Equal(t, "the writes", inFlight.Writes(), 1)
	s.tell(a, release("during"))
	s.write(inFlight)
	s.commit()
	s.want("")
	s.wantStored()
}

func TestAskingAgainKeepsThePlaceAndRepeatsAreIgnored(t *testing.T) {
	s := newStage(t, true)
	a := s.connect("A", s.askFor("a1", 1), s.askFor("a2", 1))
	s.commit()
	s.want("queued a2, grant a1/1")
	s.tell(a, s.askFor("a1", 2), s.askFor("a1", 2), s.askFor("a1", 1))
	s.commit()
	s.want("grant a1/2")
	s.wantStored("a1")
}

func TestTakeoverKeepsCountsAndOrder(t *testing.T) {
	s := newStage(t, true)
	a, b := s.connect("A", s.askFor("a1", 1)), s.connect("B", s.askFor("b1", 1))
	s.tell(a, s.askFor("a2", 1))
	s.tell(b, s.askFor("b2", 1))
	s.commit()
	s.want("queued a2, grant a1/1, queued b1, queued b2")

	s.takeOver("A", "B")
	s.connect("B", s.askFor("b0", 1), s.askFor("b2", 2), s.askFor("b1", 2))
	a = s.connect("A", hold("a1"), s.askFor("a2", 2))
	s.commit()
	s.want("queued b0, queued b2, queued b1, queued a2")
	s.tell(a, release("a1"))
	s.commit()
	s.want("grant b1/2")

	// b1 ends while there is no arbiter, and B is back before A.
	s.takeOver("A", "B")
	s.connect("B", s.askFor("b0", 3), s.askFor("b2", 3))
	s.commit()
	s.want("")
	a = s.connect("A", s.askFor("a2", 3))
	s.commit()
	s.want("grant a2/3, queued b0, queued b2")
	s.wantStored("a2")
	s.tell(a, release("a2"))
	s.commit()
	s.want("grant b2/3")
}

func TestTakeoverDoesNotWaitLongForADeadLeader(t *testing.T) {
	s := newStage(t, true)
	s.takeOver("A", "dead")
	s.pass(takeoverWait, s.connect("A", s.askFor("a1", 1)))
	s.commit()
	s.want("grant a1/1")
}

func TestAnOrphanCountsUntilItsLeasePassesAndItsAgentsDropIt(t *testing.T) {
	s := newStage(t, true)
	a := s.connect("A", s.askFor("a1", 1), s.askFor("a2", 1))
	b := s.connect("B", s.askFor("b1", 1))
	s.commit()
	s.want("queued a2, grant a1/1, queued b1")

	s.pass(maxSilence+time.Millisecond, b)
	testkit.Equal(t, "the silent session is closed", a.Closed, true)
	testkit.Equal(t, "probes within the lease", len(s.pass(10*time.Second, b)), 0)
	s.Probed(s.now, s.pass(time.Second, b)[0], false)
	s.commit()
	s.want("")
	s.Probed(s.now, s.pass(time.Second, b)[0], true)
	s.commit()
	s.want("grant b1/1")
	s.connect("A", hold("a1"))
	s.want("revoked a1")
}

func TestALeaderThatComesBackKeepsItsTicket(t *testing.T) {
	s := newStage(t, true)
	a := s.connect("A", s.askFor("a1", 1))
	s.commit()
	s.Disconnect(s.now, a)
	probe := s.pass(time.Minute)[0]
	s.connect("A", hold("a1"))
	s.Probed(s.now, probe, true)
	s.tell(a, release("a1")) // from the closed session
	s.commit()
	s.want("grant a1/1")
	s.wantStored("a1")
	for _, stale := range []*wire.Hello{{Instance: "A", Epoch: 1, Term: 1}, {Instance: "A", Epoch: 9, Term: 2}} {
		if _, err := s.Connect(s.now, stale); err == nil {
			t.Errorf("%v was let in", stale)
		}
	}
}

func TestAnOrphanWithoutSlotsEndsWithItsLease(t *testing.T) {
	s := newStage(t, false)
	s.connect("A", s.askFor("a1", 1))
	s.commit()
	s.takeOver()
	s.pass(10 * time.Second)
	s.commit()
	s.wantStored("a1")
	testkit.Equal(t, "probes", len(s.pass(time.Second)), 0)
	s.commit()
	s.wantStored()
}

func TestNobodyIsDeniedATicketUntilItsMoveIsWritten(t *testing.T) {
	s := newStage(t, true)
	a := s.connect("A", s.askFor("q", 1))
	s.commit()
	s.want("grant q/1")
	s.Disconnect(s.now, a)
	adopt := &wire.Request{Ask: &wire.Ask{Id: "q", Round: 1, Adopt: true}}
	s.connect("B", adopt)
	s.connect("A", hold("q"))
	s.connect("C", adopt)
	s.want("")
	s.commit()
	s.want("grant q/1, revoked q, refused q")
}

func TestAPlacedGrantCountsThoughItsLeaderIsLostBeforeTheCommit(t *testing.T) {
	s := newStage(t, true)
	early := s.askFor("a1", 1)
	early.Ask.Early = true
	a := s.connect("A", early)
	inFlight := s.NextCommit(s.now)
	s.Disconnect(s.now, a)
	s.write(inFlight)
	s.connect("B", s.askFor("b1", 1))
	s.commit()
	s.want("queued b1")
	s.wantStored("a1")
}
