package store

import (
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/slotd/slotd/internal/feature"
	"github.com/slotd/slotd/internal/testkit"
)

func TestTheNextTermFindsKeysThatWereChangedByHand(t *testing.T) {
	for key, value := range map[string][]byte{"untouched": nil, ticketsDir + "0": nil, ticketsDir + "1": []byte("oops"), journalDir + "e": nil} {
		t.Run(key, func(t *testing.T) {
			onBoth(t, func(t *testing.T, s *Store) {
				batch := &Batch{Entry: Entry{Name: "e", Granted: []*Ticket{ticket("young")}}, RateLimited: true, Tally: Tally{Serial: 7}}
				for i := range 2 * maxTxnWrites {
					batch.Put = append(batch.Put, ticket(fmt.Sprint(i)))
				}
				first := campaign(t, s, "a")
				testkit.OK(t, first.Commit(t.Context(), batch))
				testkit.OK(t, first.Commit(t.Context(), &Batch{Put: batch.Put[:2], Delete: []string{"2", "absent"}, Tally: Tally{Serial: 8}}))
				_, err := s.kv.txn(t.Context(), guard{key: "absent"}, write{key: s.prefix + key, value: value})
				testkit.OK(t, err)

				found, err := campaign(t, s, "a").Load(t.Context())
				testkit.OK(t, err)
				testkit.Equal(t, "the serial", found.Tally.Serial, 8)
				testkit.Equal(t, "damaged", found.Damaged, key != "untouched")
			})
		})
	}
}

func TestATicketTakesNoMoreThanItIsCountedAs(t *testing.T) {
	s, err := new(Memory).Open("test", testkit.Quiet)
	testkit.OK(t, err)
	term := campaign(t, s, "a")
	for _, character := range []string{"x", `"`, "\x01", "\x7f", "\u0085", "é", "\u202e", "語", "\U000e0001"} {
		text := func(bytes int) string { return strings.Repeat(character, bytes/len(character)) }
		longest := &Ticket{
			ID: "t", Org: text(256), User: text(256), Label: text(1024), Actor: slices.Repeat([]string{text(256)}, 16), LeaderInstance: "a", LeaseMillis: 3_600_000,
			Nodes: []TicketNode{{"n", "n:1", "i", 1024}}, Slots: 1 << 30, Bypass: true, Attended: true, Sealed: true, Handovers: 1 << 31,
		}
		longest.FormatVersion = formatVersion
		for _, batch := range []*Batch{{Put: []*Ticket{longest}}, {Entry: Entry{Name: "e", Granted: []*Ticket{longest}}, Delete: []string{"t"}}} {
			writes, err := batch.encode("")
			testkit.OK(t, err)
			if stored := len(writes[0].value); stored > longest.Bytes() || longest.Bytes() > 11<<10 {
				t.Errorf("with %q it takes %d bytes, and is counted as %d", character, stored, longest.Bytes())
			}
			testkit.OK(t, term.Commit(t.Context(), batch))
			found, err := term.Grants(t.Context())
			testkit.OK(t, err)
			testkit.Equal(t, "it reads as it was written", reflect.DeepEqual(slices.Concat(found.Keyed, found.Journaled)[0], longest), true)
		}
	}
}

func TestAFeatureIsRefusedWhileAMemberLacksIt(t *testing.T) {
	onBoth(t, func(t *testing.T, s *Store) {
		current := process("l", "a")
		current.Understands = feature.Own()
		leader, err := s.RegisterLeader(t.Context(), Leader{Process: current})
		testkit.OK(t, err)
		defer leader.Close()
		old, err := s.RegisterNode(t.Context(), Node{Process: process("old", "b")})
		testkit.OK(t, err)
		testkit.OK(t, s.RequireOfMembers(t.Context()))
		missing, _ := errors.AsType[*feature.MissingError](s.RequireOfMembers(t.Context(), feature.Seal))
		testkit.Equal(t, "the member named", missing.Member, "agent old")
		old.Close()
		testkit.OK(t, s.RequireOfMembers(t.Context(), feature.Seal))
	})
}
