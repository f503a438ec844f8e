package leader

import (
	"bytes"
	"context"
	"errors"
	"net"
	"sync"
	"testing"
	"time"

	"github.com/slotd/slotd/internal/process"
	"github.com/slotd/slotd/internal/testkit"
	"github.com/slotd/slotd/internal/transport"
	"github.com/slotd/slotd/leader/internal/agents"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

// cable is a network that can be cut.
type cable struct {
	transport.Network

	mu    sync.Mutex
	cut   bool
	conns []net.Conn
}

func (c *cable) Dial(ctx context.Context, address string) (net.Conn, error) {
	conn, err := c.Network.Dial(ctx, address)
	c.mu.Lock()
	defer c.mu.Unlock()
	if err == nil && c.cut {
		return nil, errors.Join(errors.New("no route to host"), conn.Close())
	} else if err == nil {
		c.conns = append(c.conns, conn)
	}
	return conn, err
}

func (c *cable) set(cut bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.cut = cut
	for _, conn := range c.conns {
		_ = conn.Close()
	}
}

// cableToAgents puts a cable between a leader and all agents.
func (c *cluster) cableToAgents(leader int) *cable {
	l := c.leaders[leader]
	wire := &cable{Network: l.proc.Network}
	l.agents = agents.NewPool(&process.Process{Self: l.proc.Self, Guard: l.proc.Guard, Network: wire})
	c.t.Cleanup(func() { l.Close(); l.agents.Close() })
	return wire
}

func TestAReleaseDuringAnOutageArrivesAfterIt(t *testing.T) {
	withCluster(t, 3, testkit.SlotsOn, func(t *testing.T, c *cluster) {
		wire := c.cableToAgents(1)
		released, kept := c.admit(1, Query{Lease: time.Hour}), c.admit(1, Query{})
		wire.set(true)
		released.Release()
		pass(5 * time.Second)
		wire.set(false)
		pass(time.Minute)
		testkit.OK(t, kept.Context().Err())
		c.wantSlots(3)
	})
}

func TestACutOffHolderIsToldBeforeItsSlotsAreFree(t *testing.T) {
	withCluster(t, 3, testkit.SlotsOn, func(t *testing.T, c *cluster) {
		wire := c.cableToAgents(1)
		ticket := c.admit(1, Query{})
		work, _ := c.agents[0].Lookup(ticket.ID())
		wire.set(true)
		<-ticket.Context().Done()
		testkit.Fails(t, context.Cause(ticket.Context()), apiv1.CodeLost, "out of reach")
		testkit.OK(t, work.Context().Err())
		<-ticket.Changed()
		pass(time.Second)
		c.wantSlots(0)
	})
}

func TestALeaderThatEtcdNoLongerListsKeepsItsTickets(t *testing.T) {
	withCluster(t, 3, testkit.SlotsOn, func(t *testing.T, c *cluster) {
		id := c.post(1, &apiv1.AdmitRequest{}).GetId()
		c.leaders[1].registration.Close()
		pass(time.Second)
		_, err := c.api(0).RenewTicket(t.Context(), &apiv1.RenewTicketRequest{Id: id})
		testkit.OK(t, err)
	})
}

// distant takes a while to connect.
type distant struct{ transport.Network }

func (n distant) Dial(ctx context.Context, address string) (net.Conn, error) {
	time.Sleep(100 * time.Millisecond)
	return n.Network.Dial(ctx, address)
}

// Only the former arbiter knows of the running query, and it is the last to connect.
func TestLimitsHoldWhenEveryKeyIsDeleted(t *testing.T) {
	withCluster(t, 0, []string{"SHORT_MAX_CONCURRENCY=1"}, func(t *testing.T, c *cluster) {
		holder, next := c.admit(0, Query{}), c.enqueue(t.Context(), 1, Query{})
		c.leaders[0].proc.Network = distant{c.leaders[0].proc.Network}
		c.local.Store.Erase()
		pass(5 * time.Second)
		testkit.Equal(t, "the arbiter", c.leaders[0].view.Now().Arbiter.Name, "l1")
		testkit.OK(t, holder.Context().Err())
		testkit.Equal(t, "admitted past the limit", next.answered(), false)
		holder.Release()
		testkit.Equal(t, "admitted after the release", next.answered(), true)
		testkit.OK(t, next.err)
	})
}

// elderly refuses direct streams, as an agent that has only gRPC does.
type elderly struct{ net.Conn }

func (c elderly) Write(p []byte) (int, error) {
	if bytes.HasPrefix(p, []byte("slotd")) {
		return 0, errors.Join(errors.New("bad preface"), c.Close())
	}
	return c.Conn.Write(p)
}

type elderlyNetwork struct{ transport.Network }

func (n elderlyNetwork) Dial(ctx context.Context, address string) (net.Conn, error) {
	conn, err := n.Network.Dial(ctx, address)
	return elderly{conn}, err
}

func TestAgentsWithOnlyGRPCAreServed(t *testing.T) {
	withCluster(t, 3, testkit.SlotsOn, func(t *testing.T, c *cluster) {
		wire := c.cableToAgents(1)
		wire.Network = elderlyNetwork{wire.Network}
		ticket := c.admit(1, Query{})
		pass(time.Minute)
		c.wantSlots(3)
		testkit.Equal(t, "the connections, one refused and one taken for each agent", len(wire.conns), 6)
		ticket.Release()
		c.wantSlots(0)
	})
}
