package arbiter

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/slotd/slotd/internal/store"
	"github.com/slotd/slotd/internal/testkit"
	"github.com/slotd/slotd/internal/testkit/etcdtest"
)

func elect(t *testing.T, s *store.Store) *store.Term {
	t.Helper()
	elected, err := s.Campaign(t.Context(), store.Process{Name: "l", Instance: "l", Address: "l:1"})
	testkit.OK(t, err)
	t.Cleanup(elected.Resign)
	return elected
}

func recordOf(id string, version int) *store.Ticket {
	record := &store.Ticket{
		ID: id, Workload: "w", Org: "o", User: "\x1b", Actor: []string{"a"}, Label: strconv.Itoa(version), Leader: "l", LeaderInstance: "i",
		Nodes: []store.TicketNode{{Name: "n" + strconv.Itoa(version%3), Address: "a", Instance: "i", Lane: version % 2}}, Slots: 2,
		StartedAt: time.UnixMilli(int64(version)).UTC(), LeaseMillis: 1000, Bypass: version%2 == 0, Attended: version%3 == 0, Handovers: uint32(version % 5),
	}
	record.FormatVersion = 1
	return record
}

// prefixes returns every way in which a commit of the batch can stop halfway.
func prefixes(b *store.Batch) (steps []*store.Batch) {
	for i := range b.Put {
		steps = append(steps, &store.Batch{Put: b.Put[i : i+1]})
	}
	steps = append(steps, &store.Batch{Entry: b.Entry})
	for i := range b.Delete {
		steps = append(steps, &store.Batch{Delete: b.Delete[i : i+1]})
	}
	for i := range b.Trim {
		steps = append(steps, &store.Batch{Trim: b.Trim[i : i+1]})
	}
	return steps
}

func TestEtcdAlwaysHasWhatTheLastCommitKnew(t *testing.T) {
	entries := 0
	for seed := range uint64(100) {
		s, err := new(store.Memory).Open("test", testkit.Quiet)
		testkit.OK(t, err)
		random, now, elected := rand.New(rand.NewPCG(seed, 0)), time.Unix(0, 0), elect(t, s)
		read := func() (store.Grants, map[string]*store.Ticket) {
			grants, err := elected.Grants(t.Context())
			testkit.OK(t, err)
			all := map[string]*store.Ticket{}
			for _, record := range slices.Concat(grants.Keyed, grants.Journaled) {
				all[record.ID] = record
			}
			return grants, all
		}
		j, want, written := newJournal(now, elected.Number, store.Grants{}), map[string]*store.Ticket{}, map[string]time.Time{}
		for round := range 30 {
			before := maps.Clone(want)
			for change := range random.IntN(8) {
				if id := strconv.Itoa(random.IntN(10)); random.IntN(2) == 0 {
					want[id], written[id] = recordOf(id, 8*round+change), now
					j.put(now, want[id])
				} else {
					delete(want, id)
					j.delete(now, id)
				}
			}
			j.from = min(random.IntN(12), 2)
			for _, step := range prefixes(j.take(now)) {
				testkit.OK(t, elected.Commit(t.Context(), step))
				_, got := read()
				for id := range before {
					if want[id] != nil && got[id] == nil {
						t.Fatalf("seed %d: halfway through a commit, %s does not count", seed, id)
					}
				}
			}
			grants, got := read()
			if entries += len(grants.Entries); !reflect.DeepEqual(got, want) {
				t.Fatalf("seed %d: etcd has %v, want %v", seed, got, want)
			}
			for _, record := range grants.Journaled {
				testkit.Equal(t, fmt.Sprint("seed ", seed, ": it is young"), now.Sub(written[record.ID]) < keyAfter, true)
			}
			if now = now.Add(time.Duration(random.IntN(80)) * time.Millisecond); random.IntN(10) == 0 {
				elected = elect(t, s)
				j = newJournal(now, elected.Number, grants)
			}
		}
	}
	if entries < 1000 {
		t.Errorf("only %d entries were read", entries)
	}
}

func TestTheLargestTicketsFitEtcd(t *testing.T) {
	s, err := store.Open(t.Context(), store.Access{Endpoints: etcdtest.Start(t)}, "test", testkit.Quiet)
	testkit.OK(t, err)
	t.Cleanup(s.Close)
	now, elected := time.Unix(0, 0), elect(t, s)
	j := newJournal(now, elected.Number, store.Grants{})
	j.from = JournalFrom
	const tickets = 200
	for i := range tickets {
		record := recordOf(strconv.Itoa(i), i)
		record.Label, record.Actor = strings.Repeat("\x01", 1024), slices.Repeat([]string{strings.Repeat("\x7f", 256)}, 16)
		j.put(now, record)
	}
	for len(j.order) > 0 {
		testkit.OK(t, elected.Commit(t.Context(), j.take(now)))
	}
	grants, err := elected.Grants(t.Context())
	testkit.OK(t, err)
	testkit.Equal(t, "the tickets", len(grants.Keyed)+len(grants.Journaled), tickets)
	testkit.Equal(t, "they are in several entries", len(grants.Entries) > 1, true)
}

func TestTheJournalIsOffBesideALeaderThatCannotReadIt(t *testing.T) {
	now, s, current := time.Unix(0, 0), &journalSwitch{}, []store.Leader{{ReadsJournal: true}}
	testkit.Equal(t, "among its own kind", s.from(now, current), JournalFrom)
	testkit.Equal(t, "beside an older one", s.from(now, append(current, store.Leader{})), 0)
	testkit.Equal(t, "just after that has left", s.from(now.Add(time.Minute), current), 0)
	testkit.Equal(t, "long after", s.from(now.Add(elderWait), current), JournalFrom)
}

func TestAnEndWaitsBrieflyForAGrantToBeWrittenWith(t *testing.T) {
	s := newStage(t, true)
	a := s.connect("A", s.askFor("a1", 1))
	s.commit()
	s.tell(a, release("a1"))
	testkit.Equal(t, "a commit is due", s.CommitDue(s.now), false)
	testkit.Equal(t, "the time to wake", s.WakeAt(s.now), s.now.Add(endsLinger))
	s.tell(a, s.askFor("a2", 1))
	s.write(s.NextCommit(s.now))
	s.wantStored("a2")
}
