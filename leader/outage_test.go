package leader

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/slotd/slotd/internal/process"
	"github.com/slotd/slotd/internal/store"
	"github.com/slotd/slotd/internal/testkit"
	"github.com/slotd/slotd/internal/transport"
	"github.com/slotd/slotd/internal/wake"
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

// cableToAgents puts a cable between the second leader and all agents.
func (c *cluster) cableToAgents() *cable {
	l := c.leaders[1]
	wire := &cable{Network: l.proc.Network}
	l.agents = agents.NewPool(&process.Process{Self: l.proc.Self, Guard: l.proc.Guard, Network: wire})
	c.t.Cleanup(func() { l.Close(); l.agents.Close() })
	return wire
}

func TestAReleaseDuringAnOutageArrivesAfterIt(t *testing.T) {
	withCluster(t, 3, testkit.SlotsOn, func(t *testing.T, c *cluster) {
		wire := c.cableToAgents()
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
		wire := c.cableToAgents()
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
type distant struct {
	transport.Network
	delay time.Duration
}

func (n distant) Dial(ctx context.Context, address string) (net.Conn, error) {
	wake.Sleep(ctx, n.delay)
	return n.Network.Dial(ctx, address)
}

// Only the former arbiter knows of the running query, and it is the last to connect.
func TestLimitsHoldWhenEtcdLosesKeys(t *testing.T) {
	for name, prepare := range map[string]func(*store.Memory) (lose func()){
		"all keys": func(m *store.Memory) func() { return func() { m.Erase("/") } },
		"the tickets, just before an election": func(m *store.Memory) func() {
			return func() {
				m.Erase("/slotd/default/tickets/")
				m.Erase("/slotd/default/arbiter")
			}
		},
		"a restore": (*store.Memory).Snapshot,
	} {
		t.Run(name, func(t *testing.T) {
			withCluster(t, 0, []string{"SHORT_MAX_CONCURRENCY=1"}, func(t *testing.T, c *cluster) {
				lose := prepare(&c.local.Store)
				holder, next := c.admit(0, Query{}), c.enqueue(t.Context(), 1, Query{})
				c.leaders[0].proc.Network = distant{c.leaders[0].proc.Network, 2 * time.Second}
				lose()
				pass(time.Second)
				testkit.Equal(t, "the arbiter", c.leaders[0].view.Now().Arbiter.Name, "l1")
				testkit.Contains(t, fmt.Sprint(c.leaders[1].ready()), "etcd has lost keys", "leader l0")
				_, err := c.leaders[1].Admit(t.Context(), Query{Workload: "long", Timeout: time.Millisecond})
				testkit.Fails(t, err, apiv1.CodeUnavailable, "etcd has lost keys")

				pass(time.Minute)
				testkit.OK(t, cmp.Or(holder.Context().Err(), c.leaders[1].ready()))
				testkit.Equal(t, "admitted past the limit", next.answered(), false)
				holder.Release()
				testkit.Equal(t, "admitted after the release", next.answered(), true)
				testkit.OK(t, next.err)
			})
		})
	}
}

func TestTheWaitersOfAnArbiterThatLivesOnKeepTheirPlaces(t *testing.T) {
	withCluster(t, 0, []string{"SHORT_MAX_CONCURRENCY=1"}, func(t *testing.T, c *cluster) {
		holder := c.admit(1, Query{})
		first, second := c.enqueue(t.Context(), 0, Query{}), c.enqueue(t.Context(), 1, Query{})
		c.leaders[0].proc.Network = distant{c.leaders[0].proc.Network, 200 * time.Millisecond}
		c.local.Store.Erase("/slotd/default/arbiter")
		pass(50 * time.Millisecond)
		holder.Release()
		pass(time.Second)
		testkit.Equal(t, "who is admitted", [2]bool{first.answered(), second.answered()}, [2]bool{true, false})
	})
}

// mute is a network whose connections can be made to carry nothing, as to a frozen peer.
type mute struct {
	transport.Network
	on atomic.Bool
}

type muteConn struct {
	net.Conn
	network *mute
}

func (n *mute) Dial(ctx context.Context, address string) (net.Conn, error) {
	conn, err := n.Network.Dial(ctx, address)
	return muteConn{conn, n}, err
}

func (c muteConn) Write(p []byte) (int, error) {
	if c.network.on.Load() {
		return len(p), nil
	}
	return c.Conn.Write(p)
}

func TestASilentPeerDoesNotKeepACallPastItsTimeout(t *testing.T) {
	const timeout = 100 * time.Millisecond
	timeOut := func(t *testing.T, l *Leader) {
		t.Helper()
		began := time.Now()
		_, err := l.Admit(t.Context(), Query{Timeout: timeout})
		testkit.Fails(t, err, apiv1.CodeUnavailable)
		testkit.Equal(t, "the time taken", time.Since(began), timeout)
	}
	t.Run("an agent", func(t *testing.T) {
		withCluster(t, 3, testkit.SlotsOn, func(t *testing.T, c *cluster) {
			wire := c.cableToAgents()
			silence := &mute{Network: wire.Network}
			wire.Network = silence
			c.admit(1, Query{}).Release()
			silence.on.Store(true)
			timeOut(t, c.leaders[1])
		})
	})
	t.Run("the arbiter", func(t *testing.T) {
		withCluster(t, 0, nil, func(t *testing.T, c *cluster) {
			c.addLeader()
			silence := &mute{Network: c.leaders[2].proc.Network}
			c.leaders[2].proc.Network = silence
			c.local.Store.Erase("/slotd/default/arbiter") // It connects anew.
			pass(time.Second)
			silence.on.Store(true)
			pass(500 * time.Millisecond)
			timeOut(t, c.leaders[2])
		})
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
		wire := c.cableToAgents()
		wire.Network = elderlyNetwork{wire.Network}
		ticket := c.admit(1, Query{})
		pass(time.Minute)
		c.wantSlots(3)
		testkit.Equal(t, "the connections, one refused and one taken for each agent", len(wire.conns), 6)
		ticket.Release()
		c.wantSlots(0)
	})
}

func TestACancelOnALeaderThatWasCutOffReachesTheAdopter(t *testing.T) {
	withCluster(t, 0, nil, func(t *testing.T, c *cluster) {
		wire := &cable{Network: c.leaders[1].proc.Network}
		c.addLeader()
		c.leaders[2].proc.Network = wire
		c.local.Store.Erase("/slotd/default/arbiter") // It connects anew.
		pass(time.Second)
		id := c.post(2, &apiv1.AdmitRequest{}).GetId()
		wire.set(true)
		pass(100 * time.Millisecond)
		testkit.OK(t, remote{Leader: c.leaders[0]}.Adopt(t.Context(), id))

		time.AfterFunc(100*time.Millisecond, func() { wire.set(false) })
		_, err := c.api(2).ReleaseTicket(t.Context(), &apiv1.ReleaseTicketRequest{Id: id, Outcome: apiv1.Outcome_OUTCOME_CANCELLED})
		testkit.OK(t, err)
		_, err = c.api(0).RenewTicket(t.Context(), &apiv1.RenewTicketRequest{Id: id})
		testkit.Fails(t, err, apiv1.CodeLost, "cancelled")
	})
}
