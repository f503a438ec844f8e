package reservation_test

import (
	"fmt"
	"time"

	"github.com/slotd/slotd/reservation"
)

func Example() {
	now, ledger := time.Now(), reservation.NewLedger(reservation.Undivided(2))
	first := reservation.Attempt{Ticket: "a", Issuer: "leader-1", Seq: 1}
	second := reservation.Attempt{Ticket: "b", Issuer: "leader-1", Seq: 2}
	fmt.Println(ledger.Reserve(now, first, reservation.Demand{Slots: 2}, 2*time.Second))
	fmt.Println(ledger.Reserve(now, second, reservation.Demand{Slots: 1}, 2*time.Second))

	// The first never starts.
	for _, ended := range ledger.Settle(now.Add(2 * time.Second)) {
		fmt.Println(ended.Ticket, "expired:", ended.Expired)
	}
	// Output:
	// <nil>
	// the node has too few free slots
	// a expired: true
}
