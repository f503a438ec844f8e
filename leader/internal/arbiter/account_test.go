package arbiter

import (
	"maps"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/slotd/slotd/internal/store"
	"github.com/slotd/slotd/internal/testkit"
	"github.com/slotd/slotd/internal/wire"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

// claimOf is a claim that no arbiter can have freed for the leader's silence.
func claimOf(id string, handovers uint32) *wire.Request {
	return &wire.Request{Ask: &wire.Ask{Id: id, Workload: "short", LeaseMs: 10_000, Unfreed: true, Running: &wire.Grant{Handovers: handovers}}}
}

func adoptionOf(id string) *wire.Request {
	return &wire.Request{Ask: &wire.Ask{Id: id, Round: 1, Adopt: true}}
}

// remember makes the next arbiter one that has heard all from this one.
func (s *stage) remember(leaders ...string) {
	s.witness = &wire.Witness{Serial: s.committedSerial, Roster: &wire.Roster{TermId: s.termID, OrderTerm: s.lastOrder.Term}}
	for _, l := range leaders {
		s.witness.Roster.Leaders = append(s.witness.Roster.Leaders, &wire.RosterEntry{Name: l, Instance: l, LeaseMs: 10_000})
	}
}

func (s *stage) wipe() {
	clear(s.stored)
	s.tally = nil
}

// moveAndEnd has B adopt A's ticket q, and end it.
func (s *stage) moveAndEnd() {
	a := s.connect("A", s.askFor("q", 1))
	s.commit()
	s.want("grant q/1")
	s.Disconnect(s.now, a)
	b := s.connect("B", adoptionOf("q"))
	s.commit()
	s.want("grant q/1")
	s.tell(b, release("q"))
	s.commit()
}

func TestAFormerLeadersClaimIsDenied(t *testing.T) {
	for name, between := range map[string]func(*stage){
		"in the same term":  func(*stage) {},
		"after an election": func(s *stage) { s.takeOver("A") },
	} {
		t.Run(name, func(t *testing.T) {
			s := newStage(t, false)
			s.moveAndEnd()
			between(s)
			s.connect("A", claimOf("q", 0))
			s.commit()
			s.want("revoked q")
			s.wantStored()
		})
	}
}

func TestAnEndOutlivesAWipeWhicheverLeaderIsBackFirst(t *testing.T) {
	opening := map[string]*wire.Request{"A": claimOf("q", 0), "B": {Ended: &wire.Ended{Id: "q", Handovers: 1, LeaseMs: 10_000}}}
	for _, order := range [][]string{{"A", "B"}, {"B", "A"}} {
		s := newStage(t, false)
		s.moveAndEnd()
		s.remember("A", "B")
		s.wipe()
		s.takeOver()
		for _, l := range order {
			s.connect(l, opening[l])
		}
		s.commit()
		s.want("revoked q")
		s.wantStored()
	}
}

func TestAfterAWipeTheLatestAdopterKeepsTheTicket(t *testing.T) {
	for _, order := range [][]string{{"A", "B"}, {"B", "A"}} {
		s := newStage(t, false)
		s.commit()
		s.remember("A", "B")
		s.wipe()
		s.takeOver()
		for _, l := range order {
			s.connect(l, claimOf("q", map[string]uint32{"A": 0, "B": 1}[l]))
		}
		s.commit()
		s.want("revoked q")
		testkit.Equal(t, "its leader", s.stored["q"].Leader, "B")
	}
}

func TestNothingStartsUntilAnUnaccountedLeaderHasBeenStoppedForItsLease(t *testing.T) {
	s := newStage(t, false)
	s.connect("A", s.askFor("a1", 1))
	s.commit()
	s.want("grant a1/1")
	s.remember("A")
	s.wipe()
	s.takeOver()
	s.SetListed([]string{"A"})
	b := s.connect("B", s.askFor("b1", 1))
	s.pass(time.Hour, b)
	s.commit()
	s.want("queued b1")
	testkit.Contains(t, s.Stall(), "leader A has not said", "10s")

	// A is stopped, and the arbiter changes every second.
	waited := 0
	for ; s.Stall() != "" && waited < 100; waited++ {
		s.witness = nil
		s.takeOver()
		s.pass(time.Second)
		s.commit()
	}
	testkit.Equal(t, "the seconds waited", waited, 11)
	s.connect("B", s.askFor("b1", 2))
	s.commit()
	s.want("grant b1/2")
}

func TestFrequentElectionsDoNotKeepAnOrphan(t *testing.T) {
	s := newStage(t, false)
	s.connect("A", s.askFor("a1", 1))
	s.commit()
	terms := 0
	for ; len(s.stored) > 0 && terms < 100; terms++ {
		s.takeOver()
		s.Decide(s.now)
		s.pass(time.Second)
		s.commit()
	}
	testkit.Equal(t, "the terms of a second that it lasted", terms, 11)
}

func TestARestoreRevivesNoTicketAndKeepsTheQueuesOrder(t *testing.T) {
	s := newStage(t, false)
	s.connect("dead", s.askFor("old", 1))
	s.commit()
	snapshot, oldTally := maps.Clone(s.stored), s.tally
	s.takeOver()
	s.Decide(s.now)
	s.pass(time.Minute)
	s.connect("A", s.askFor("a1", 1), s.askFor("early", 1))
	s.commit()
	s.want("queued early, grant a1/1")

	s.remember("A")
	s.stored, s.tally, s.term = snapshot, oldTally, 0
	s.takeOver()
	s.connect("B", s.askFor("late", 1), adoptionOf("old"))
	a := s.connect("A", claimOf("a1", 0), s.askFor("early", 2))
	s.commit()
	s.want("queued late, refused old, queued early")
	s.wantStored("a1")
	s.tell(a, release("a1"))
	s.commit()
	s.want("grant early/2")
}

// takeOverAfresh elects a leader that has just started, and returns what the others remember.
func (s *stage) takeOverAfresh(leaders ...string) *wire.Witness {
	s.remember(leaders...)
	witness := s.witness
	s.witness = nil
	s.takeOver(leaders...)
	return witness
}

func TestAnotherLeadersWitnessOfARestoreComesBeforeAnyAdoption(t *testing.T) {
	s := newStage(t, false)
	d := s.connect("D", s.askFor("q", 1))
	s.commit()
	snapshot, oldTally := maps.Clone(s.stored), s.tally
	s.tell(d, release("q"))
	s.commit()
	s.want("grant q/1")
	s.stored, s.tally = snapshot, oldTally
	witness := s.takeOverAfresh("A")
	s.connect("fresh", adoptionOf("q"))
	s.connectWith(witness, "A")
	s.commit()
	s.want("refused q")
}

func TestAWitnessCountsThoughTheNewArbitersClockIsBehind(t *testing.T) {
	s := newStage(t, false)
	s.now = s.now.Add(time.Hour)
	s.takeOver()
	s.connect("A", s.askFor("q", 1))
	s.commit()
	s.want("grant q/1")
	s.wipe()
	s.now = s.now.Add(-time.Minute)
	witness := s.takeOverAfresh("A", "B")
	s.connectWith(witness, "B", s.askFor("b", 1))
	s.pass(takeoverWait)
	s.commit()
	s.want("queued b")
	testkit.Equal(t, "serials go on from the witness's", s.tally.Serial > witness.GetSerial(), true)
}

func TestALateWitnessReopensNoDoubt(t *testing.T) {
	s := newStage(t, false)
	s.connect("F", s.askFor("q", 1))
	s.commit()
	s.want("grant q/1")
	s.remember("F", "B", "dead")
	s.wipe()
	s.takeOver()
	b := s.connect("B", s.askFor("b", 1))
	s.pass(time.Hour, b)
	s.commit()
	s.want("queued b, grant b/1")
	s.connectWith(s.witness, "F", claimOf("q", 0))
	s.commit()
	s.want("revoked q")
	testkit.Equal(t, "the stall", s.Stall(), "")
}

func TestATallyThatAnOlderArbiterLeftBehindStallsNothing(t *testing.T) {
	stale := &store.Tally{Serial: 1, Accounts: []store.Account{{Name: "gone", Instance: "gone", LeaseMillis: 10_000}}}
	takeover := Takeover{Term: 1, Policy: testkit.WorkGroups(t), Grants: store.Grants{Tally: stale, Damaged: true}}
	testkit.Contains(t, NewCore(time.Unix(0, 0), takeover).Stall(), "leader gone")
	takeover.StaleTally = true
	testkit.Equal(t, "the stall", NewCore(time.Unix(0, 0), takeover).Stall(), "")
}

func (s *stage) refusals() (all []*apiv1.Error) {
	for _, replies := range s.Flush() {
		for _, r := range replies {
			if r.GetRefused() != nil {
				all = append(all, r.GetRefused())
			}
		}
	}
	return all
}

func TestASealedTicketIsNotGivenToALeaderThatWouldLetItRun(t *testing.T) {
	s := newStage(t, false)
	a := s.connect("A", s.askFor("q", 1))
	s.commit()
	s.tell(a, &wire.Request{Seal: "q"})
	s.commit()
	s.takeOver()
	old, err := s.Connect(s.now, &wire.Hello{Leader: "old", Instance: "old", Epoch: 1, Term: s.term})
	testkit.OK(t, err)
	s.tell(old, adoptionOf("q"))
	s.commit()
	testkit.Fails(t, s.refusals()[0], apiv1.CodeUnavailable, "leader old is of a release that does not understand seal")
}

func TestRunningTicketsAreBoundedByTheirBytes(t *testing.T) {
	s := newStage(t, false)
	s.SetPolicy(s.now, testkit.WorkGroups(t, "SHORT_MAX_CONCURRENCY=1000"))
	a, label := s.connect("A"), strings.Repeat("x", store.MaxTicketBytes)
	ask := func(id string, bytes int) {
		request := s.askFor(id, 1)
		request.Ask.Label = label[:bytes]
		s.tell(a, request)
	}
	ask("huge", store.MaxTicketBytes)
	testkit.Fails(t, s.refusals()[0], apiv1.CodeTooLarge, "max_nodes_per_query")
	const large = store.MaxTicketBytes - 1024
	const room = 3
	s.storedBytes = maxStoredBytes - room*store.MaxTicketBytes
	for i := range room {
		ask(strconv.Itoa(i), large)
	}
	testkit.Equal(t, "refusals within the limit", len(s.refusals()), 0)
	ask("over", large)
	testkit.Fails(t, s.refusals()[0], apiv1.CodeQueueFull, "256 MiB")
	s.tell(a, release("0"))
	ask("after", large)
	testkit.Equal(t, "refusals once there is room", len(s.refusals()), 0)
}
