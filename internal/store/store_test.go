package store

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"

	"github.com/slotd/slotd/internal/testkit"
	"github.com/slotd/slotd/internal/testkit/etcdtest"
)

func openEtcd(t *testing.T) *Store {
	t.Helper()
	s, err := Open(t.Context(), Access{Endpoints: etcdtest.Start(t)}, "test", testkit.Quiet)
	testkit.OK(t, err)
	t.Cleanup(s.Close)
	return s
}

// onBoth holds the memory store to what etcd does.
func onBoth(t *testing.T, test func(*testing.T, *Store)) {
	t.Helper()
	t.Run("etcd", func(t *testing.T) { test(t, openEtcd(t)) })
	t.Run("memory", func(t *testing.T) {
		s, err := new(Memory).Open("test", testkit.Quiet)
		testkit.OK(t, err)
		test(t, s)
	})
}

func process(name, instance string) Process {
	return Process{Name: name, Instance: instance, Address: instance + ":1"}
}

func ticket(id string) *Ticket {
	return &Ticket{ID: id, LeaderInstance: "a", LeaseMillis: 1000, User: "../\n\x1b"}
}

func put(id string) *Batch { return &Batch{Put: []*Ticket{ticket(id)}} }

func campaign(t *testing.T, s *Store, instance string) *Term {
	t.Helper()
	term, err := s.Campaign(t.Context(), process(instance, instance))
	testkit.OK(t, err)
	if term != nil {
		t.Cleanup(term.Resign)
	}
	return term
}

func deleteByHand(t *testing.T, s *Store, relative string) {
	t.Helper()
	_, err := s.kv.txn(t.Context(), guard{key: "absent"}, write{key: s.prefix + relative})
	testkit.OK(t, err)
}

// followNodes returns a check of the listed nodes' instances.
func followNodes(t *testing.T, s *Store) func(want string) {
	t.Helper()
	var seen atomic.Value
	var following sync.WaitGroup
	following.Go(func() {
		s.FollowNodes(t.Context(), func(nodes []Node) {
			instances := ""
			for _, n := range nodes {
				instances += n.Instance
			}
			seen.Store(instances)
		})
	})
	t.Cleanup(following.Wait)
	return func(want string) {
		t.Helper()
		testkit.Eventually(t, func() error { return testkit.Same("the nodes", fmt.Sprint(seen.Load()), want) })
	}
}

func TestADeposedArbiterCannotWrite(t *testing.T) {
	onBoth(t, func(t *testing.T, s *Store) {
		first := campaign(t, s, "a")
		if campaign(t, s, "b") != nil {
			t.Fatal("two arbiters at once")
		}
		testkit.OK(t, first.Commit(t.Context(), put("kept")))

		deleteByHand(t, s, arbiterKey)
		first.Hold(t.Context(), func() bool { return true })
		second := campaign(t, s, "b")
		if err := first.Commit(t.Context(), &Batch{Put: []*Ticket{ticket("late")}, Delete: []string{"kept"}}); !errors.Is(err, ErrDeposed) {
			t.Fatalf("got %v", err)
		}
		grants, err := second.Grants(t.Context())
		tickets := grants.Keyed
		if err != nil || len(tickets) != 1 || tickets[0].ID != "kept" || tickets[0].User != "../\n\x1b" || second.Number <= first.Number {
			t.Fatalf("term %d after %d has %v, %v", second.Number, first.Number, tickets, err)
		}

		// A leader that gave up a term fences its own writes in flight.
		third := campaign(t, s, "b")
		if err := second.Commit(t.Context(), put("late")); third == nil || !errors.Is(err, ErrDeposed) {
			t.Fatalf("got %v", err)
		}
	})
}

func TestCommitsAndReadsPassEtcdsLimits(t *testing.T) {
	s := openEtcd(t)
	term := campaign(t, s, "a")
	tickets := make([]*Ticket, listPageKeys+1)
	for i := range tickets {
		if tickets[i] = ticket(fmt.Sprint(i)); i < 20 {
			tickets[i].Label = strings.Repeat("x", 100<<10)
		}
	}
	testkit.OK(t, term.Commit(t.Context(), &Batch{Put: tickets}))
	grants, err := term.Grants(t.Context())
	testkit.OK(t, err)
	testkit.Equal(t, "the tickets read", len(grants.Keyed), len(tickets))
}

func TestJunkIsSetAsideButANewerFormatStopsTheTerm(t *testing.T) {
	onBoth(t, func(t *testing.T, s *Store) {
		testkit.OK(t, s.kv.put(t.Context(), s.prefix+arbiterKey, []byte("oops")))
		testkit.OK(t, s.kv.put(t.Context(), s.prefix+ticketsDir+"junk", []byte("oops")))
		term := campaign(t, s, "a")
		testkit.OK(t, s.kv.put(t.Context(), s.prefix+journalDir+"junk", []byte(`{"format_version":1,"granted":[{"id":"a","kind":7}]}`)))
		if found, err := term.Grants(t.Context()); err != nil || len(found.Junk) != 1 || len(found.Entries) != 1 || len(found.Journaled) != 0 {
			t.Fatalf("got %v, %v", found, err)
		}
		testkit.OK(t, s.kv.put(t.Context(), s.prefix+ticketsDir+"new", []byte(`{"format_version":2,"slots":"many"}`)))
		if _, err := term.Grants(t.Context()); !errors.Is(err, errNewerFormat) {
			t.Fatalf("got %v", err)
		}
	})
}

func TestRegistration(t *testing.T) {
	onBoth(t, func(t *testing.T, s *Store) {
		wantNodes := followNodes(t, s)
		testkit.OK(t, s.kv.put(t.Context(), s.prefix+nodesDir+"junk", []byte(`{"format_version":1,"slots":-1}`)))
		r, err := s.RegisterNode(t.Context(), Node{Process: process("n", "a")})
		testkit.OK(t, err)
		wantNodes("a")

		deleteByHand(t, s, nodesDir+"n")
		testkit.Eventually(t, func() error {
			found, _ := s.kv.list(t.Context(), s.span(nodesDir+"n"))
			return testkit.Same("the keys put back", len(found), 1)
		})

		impatient, cancel := context.WithTimeout(t.Context(), 2*retryPause)
		defer cancel()
		if _, err := s.RegisterNode(impatient, Node{Process: process("n", "b")}); err == nil {
			t.Fatal("a second process took a live one's name")
		}
		wantNodes("a")
		r.Close()
		wantNodes("")
	})
}

// These values are format version 1. They must open in every later release.
func TestFormatVersion1(t *testing.T) {
	for stored, r := range map[string]record{
		`{"format_version":1,"name":"n","instance":"i","address":"h:1","http":"h:2","gossip":"h:3","started_at":"2026-01-02T03:04:05Z","slots":16,"cpu_cores":0.5,"memory_bytes":7,"role_group":"both"}`:                                                &Node{},
		`{"format_version":1,"name":"l","instance":"i","address":"h:1","started_at":"2026-01-02T03:04:05Z","policy_digest":"abc"}`:                                                                                                                      &Leader{},
		`{"format_version":1,"name":"l","instance":"i","address":"h:1","started_at":"2026-01-02T03:04:05Z"}`:                                                                                                                                            &Arbiter{},
		`{"format_version":1,"published_by":"l","published_at":"2026-01-02T03:04:05Z","policy":{"workloads":[{"name":"all","max_slot_share":0.29}]}}`:                                                                                                   &Startup{},
		`{"format_version":1,"version":3,"author":"a","note":"n","changed_at":"2026-01-02T03:04:05Z","policy":{"resources":[{"name":"r","operations":["READ ANY DISK"]}],"workloads":[{"name":"all","max_burst_queries":0,"for":{"r":{"weight":2}}}]}}`: &Version{},
		`{"format_version":1,"id":"t","workload":"w","org":"o","user":"u","leader":"l","leader_instance":"i","nodes":[{"name":"n","address":"h:1","instance":"j"}],"slots":2,"started_at":"2026-01-02T03:04:05.678Z","lease_ms":10000}`:                 &Ticket{},
	} {
		testkit.OK(t, decode([]byte(stored), r))
		again, err := encode(r)
		testkit.OK(t, err)
		testkit.Equal(t, "the value written back", string(again), stored)
	}
}

func TestAChallengeDeposesOnlyAnArbiterThatDoesNotAnswer(t *testing.T) {
	testkit.Bubble(t, func(t *testing.T) {
		s, err := new(Memory).Open("test", testkit.Quiet)
		testkit.OK(t, err)
		term := campaign(t, s, "a")
		alive, die := context.WithCancel(t.Context())
		go term.Hold(alive, func() bool { return true })
		challenge := func(term int64, want bool) {
			t.Helper()
			synctest.Wait()
			deposed, err := s.Challenge(t.Context(), term, "b")
			testkit.OK(t, err)
			testkit.Equal(t, "deposed", deposed, want)
		}
		for range 10 {
			challenge(term.Number, false)
		}
		testkit.OK(t, term.Commit(t.Context(), put("1")))
		die()
		challenge(term.Number, true)
		testkit.Equal(t, "its next commit", term.Commit(t.Context(), put("2")), ErrDeposed)
		campaign(t, s, "b")
		challenge(term.Number, false)
	})
}
