package querier

import (
	"cmp"
	"net/http"
	"slices"
	"time"

	"github.com/slotd/slotd/internal/apierr"
	"github.com/slotd/slotd/internal/apijson"
	"github.com/slotd/slotd/internal/text"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

func (n *node) serveList(w http.ResponseWriter, _ *http.Request) {
	list := &apiv1.Reservations{}
	n.do(func(now time.Time) {
		list.SlotsTotal, list.SlotsUsed = int32(n.slots.Total()), int32(n.slots.Used())
		for entry := range n.slots.All() {
			list.Reservations = append(list.Reservations, n.describe(now, entry))
		}
	})
	slices.SortFunc(list.Reservations, func(a, b *apiv1.Reservation) int { return cmp.Compare(a.GetTicket(), b.GetTicket()) })
	apijson.Write(w, http.StatusOK, list)
}

func (n *node) serveOne(w http.ResponseWriter, r *http.Request) {
	ticket := r.PathValue("ticket")
	var found *apiv1.Reservation
	n.do(func(now time.Time) {
		if entry, ok := n.slots.Lookup(ticket); ok {
			found = n.describe(now, entry)
		}
	})
	if found == nil {
		apijson.WriteError(w, noReservation(ticket))
		return
	}
	apijson.Write(w, http.StatusOK, found)
}

func noReservation(ticket string) *apiv1.Error {
	return apierr.New(apiv1.CodeNotFound, "ticket %q holds no reservation on this node", text.Clip(ticket))
}
