package querier

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/slotd/slotd/internal/process"
	"github.com/slotd/slotd/internal/testkit"
	"github.com/slotd/slotd/internal/transport"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
	"github.com/slotd/slotd/pkg/policy"
)

// bench is an agent of 4 cores, 10 GiB and so 4 slots, called over gRPC on a fake clock.
type bench struct {
	*Agent
	t    *testing.T
	conn *grpc.ClientConn
	api  apiv1.AgentClient
	seq  uint64
}

func withAgent(t *testing.T, role policy.RoleGroup, test func(*testing.T, *bench)) {
	t.Helper()
	testkit.Bubble(t, func(t *testing.T) {
		local := &process.Local{}
		agent, err := Start(local.Context(t.Context()), Config{
			Name: "n", Sizing: Sizing{CPUCores: 4, MemoryBytes: 10 * gib}, RoleGroup: role, Logger: testkit.Quiet,
		})
		testkit.OK(t, err)
		defer agent.Close()
		conn, err := transport.NewClient(local.Network.Dial, agent.Address())
		testkit.OK(t, err)
		defer conn.Close()
		test(t, &bench{Agent: agent, t: t, conn: conn, api: apiv1.NewAgentClient(conn)})
	})
}

func (b *bench) reserve(ticket string, slots int32, share *apiv1.Share) (*apiv1.Attempt, error) {
	b.seq++
	attempt := &apiv1.Attempt{Ticket: ticket, Issuer: "test", Seq: b.seq}
	_, err := b.api.Reserve(b.t.Context(), &apiv1.ReserveRequest{Attempt: attempt, Workload: "w", Slots: slots, Share: share})
	return attempt, err
}

func (b *bench) run(ticket string, slots int32, share *apiv1.Share) (*apiv1.Attempt, *Reservation) {
	b.t.Helper()
	attempt, err := b.reserve(ticket, slots, share)
	testkit.OK(b.t, err)
	_, err = b.api.Start(b.t.Context(), &apiv1.StartRequest{Attempt: attempt, LeaseMs: 10_000})
	testkit.OK(b.t, err)
	r, ok := b.Lookup(ticket)
	testkit.Equal(b.t, "found", ok, true)
	return attempt, r
}

func (b *bench) release(attempt *apiv1.Attempt) {
	b.t.Helper()
	_, err := b.api.Release(b.t.Context(), &apiv1.ReleaseRequest{Attempt: attempt})
	testkit.OK(b.t, err)
}

func (b *bench) wantCode(err error, want codes.Code) {
	b.t.Helper()
	testkit.Equal(b.t, "the code", status.Code(err), want)
}

// pass moves the fake clock on.
func pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

func TestReservedSlotsEndWithTheTTL(t *testing.T) {
	withAgent(t, "", func(t *testing.T, b *bench) {
		first, err := b.reserve("a", 3, nil)
		testkit.OK(t, err)
		if _, ok := b.Lookup("a"); ok {
			t.Error("a query that has not started may run")
		}
		pass(1999 * time.Millisecond)
		_, err = b.reserve("b", 2, nil)
		b.wantCode(err, codes.ResourceExhausted)
		pass(time.Millisecond)
		_, err = b.reserve("b", 2, nil)
		testkit.OK(t, err)
		_, err = b.api.Start(t.Context(), &apiv1.StartRequest{Attempt: first, LeaseMs: 1000})
		b.wantCode(err, codes.NotFound)
		_, err = b.api.Reserve(t.Context(), &apiv1.ReserveRequest{Attempt: first})
		b.wantCode(err, codes.Aborted)
		_, err = b.reserve("c", 1, &apiv1.Share{Fraction: 2})
		b.wantCode(err, codes.InvalidArgument)
	})
}

func TestTheContextEndsWithTheReservation(t *testing.T) {
	withAgent(t, "", func(t *testing.T, b *bench) {
		attempt, released := b.run("released", 1, nil)
		_, expired := b.run("expired", 1, nil)
		_, renewed := b.run("renewed", 2, nil)
		b.release(attempt)
		testkit.Equal(t, "the cause", context.Cause(released.Context()), ErrReleased)

		pass(9 * time.Second)
		_, err := b.api.Renew(t.Context(), &apiv1.RenewRequest{Ticket: "renewed", LeaseMs: 10_000})
		testkit.OK(t, err)
		testkit.OK(t, expired.Context().Err())
		pass(time.Second)
		testkit.Equal(t, "the cause", context.Cause(expired.Context()), ErrExpired)
		_, err = b.api.Renew(t.Context(), &apiv1.RenewRequest{Ticket: "expired", LeaseMs: 10_000})
		b.wantCode(err, codes.NotFound)

		got, err := b.api.GetReservation(t.Context(), &apiv1.GetReservationRequest{Ticket: "renewed"})
		if err != nil || got.GetSlots() != 2 || got.GetExpiresInMs() != 9000 || got.GetMemoryBytes() != 5*gib {
			t.Errorf("got %v, %v", got, err)
		}
		b.Close()
		testkit.Equal(t, "the cause", context.Cause(renewed.Context()), ErrStopped)
	})
}

func TestAllowanceIsSharedAmongTheWorkloadsQueries(t *testing.T) {
	withAgent(t, "", func(t *testing.T, b *bench) {
		share := &apiv1.Share{Fraction: 0.4}
		_, first := b.run("first", 0, share)
		testkit.Equal(t, "alone", first.Allowance(), Allowance{MemoryBytes: 2 * gib})
		changed := first.Changed()
		var last *apiv1.Attempt
		for _, ticket := range []string{"b", "c", "d", "e"} {
			last, _ = b.run(ticket, 0, share)
		}
		<-changed
		testkit.Equal(t, "as one of five", first.Allowance(), Allowance{MemoryBytes: 2 * gib / 5})
		b.release(last)
		testkit.Equal(t, "as one of four", first.Allowance(), Allowance{MemoryBytes: gib / 2})
	})
}

func TestAllowanceSettings(t *testing.T) {
	for name, c := range map[string]struct {
		role  policy.RoleGroup
		share *apiv1.Share
		want  Allowance
	}{
		"CPU limits":                 {"", &apiv1.Share{Fraction: 0.4, LimitCpu: true}, Allowance{gib, 0.8}},
		"not dynamic":                {"", &apiv1.Share{Fraction: 0.4, LimitCpu: true, Fixed: true}, Allowance{2 * gib, 1.6}},
		"background on any node":     {"", &apiv1.Share{Fraction: 0.4, Background: true}, Allowance{MemoryBytes: gib}},
		"background on its own node": {policy.RoleBackground, &apiv1.Share{Fraction: 0.4, LimitCpu: true, Background: true}, Allowance{5 * gib / 2, 2}},
	} {
		withAgent(t, c.role, func(t *testing.T, b *bench) {
			b.run("a", 1, c.share)
			_, r := b.run("b", 1, c.share)
			testkit.Equal(t, name, r.Allowance(), c.want)
		})
	}
}
