package leader

import (
	"github.com/slotd/slotd/internal/scheduler"
	"github.com/slotd/slotd/internal/wire"
	"github.com/slotd/slotd/leader/internal/arbiter"
	"github.com/slotd/slotd/leader/internal/uplink"
)

// grant returns a query's nodes once it may run. The arbiter picks them when the
// query's turn comes, from those that are online then. A query that bypasses the
// queue gets them here, and the arbiter is only told.
func (l *Leader) grant(t *Ticket) (uplink.Grant, error) {
	if !t.bypass {
		return l.uplink.Granted(t.ctx, &t.seat)
	}
	cluster := l.view.Now()
	grant := &wire.Grant{SlotsPerNode: int32(cluster.Router.Settings(t.Workload()).SlotsPerNode)}
	for _, seat := range cluster.Router.Place(scheduler.Query{ID: t.ID(), Workload: t.Workload(), Org: t.seat.Org, Stream: t.seat.Stream}) {
		n := cluster.Node(seat.Node)
		grant.Nodes = append(grant.Nodes, &wire.Node{Name: n.Name, Address: n.Address, Instance: n.Instance, Lane: int32(seat.Lane)})
	}
	bytes := t.liveBytes(grant.GetNodes())
	if tooLarge := arbiter.CheckTicketSize(bytes, len(grant.GetNodes())); tooLarge != nil {
		return uplink.Grant{}, tooLarge
	}
	if noRoom := l.tickets.resize(t, bytes); noRoom != nil {
		return uplink.Grant{}, noRoom
	}
	return l.uplink.Bypass(&t.seat, grant), nil
}
