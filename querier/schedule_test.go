package querier

import (
	"context"
	"testing"
	"time"

	"github.com/slotd/slotd/internal/testkit"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

// engine is a client of the NodeScheduler service.
type engine struct {
	t      *testing.T
	stream apiv1.NodeScheduler_ScheduleClient
	die    func()
}

func (b *bench) engine() *engine {
	ctx, cancel := context.WithCancel(b.t.Context())
	stream, err := apiv1.NewNodeSchedulerClient(b.conn).Schedule(ctx)
	testkit.OK(b.t, err)
	return &engine{b.t, stream, cancel}
}

func (e *engine) acquire(id uint64, a *apiv1.Acquire) *engine {
	testkit.OK(e.t, e.stream.Send(&apiv1.ScheduleRequest{Id: id, Request: &apiv1.ScheduleRequest_Acquire{Acquire: a}}))
	return e
}

func (e *engine) renew(id uint64, used time.Duration) *engine {
	testkit.OK(e.t, e.stream.Send(&apiv1.ScheduleRequest{Id: id, Request: &apiv1.ScheduleRequest_Renew{Renew: &apiv1.Usage{Used: int64(used)}}}))
	return e
}

func (e *engine) release(id uint64, used int64) {
	testkit.OK(e.t, e.stream.Send(&apiv1.ScheduleRequest{Id: id, Request: &apiv1.ScheduleRequest_Release{Release: &apiv1.Usage{Used: used}}}))
}

func (e *engine) answer(id uint64) *apiv1.ScheduleReply {
	e.t.Helper()
	reply, err := e.stream.Recv()
	testkit.OK(e.t, err)
	testkit.Equal(e.t, "the id", reply.GetId(), id)
	return reply
}

func threadOf(workload string) *apiv1.Acquire {
	return &apiv1.Acquire{Operation: apiv1.Operation_OPERATION_WORKER_THREAD, Owner: &apiv1.Acquire_Workload{Workload: workload}}
}

func TestAClientThatDiesGivesBackWhatItHeld(t *testing.T) {
	withPolicy(t, threeThreads, func(t *testing.T, b *bench) {
		dying, next := b.engine(), b.engine()
		for id := range uint64(3) {
			testkit.Equal(t, "the quantum", dying.acquire(id, threadOf("w")).answer(id).GetGranted().GetQuantumNs(), 10e6)
		}
		dying.acquire(3, threadOf("w"))
		next.acquire(7, threadOf("w"))
		testkit.Equal(t, "the waiters", b.use("/all").GetQueued(), 2)
		dying.die()
		testkit.Equal(t, "the other is granted", next.answer(7).GetGranted() != nil, true)
		testkit.Equal(t, "in flight and queued", [2]int32{b.use("/all").GetInFlight(), b.use("/all").GetQueued()}, [2]int32{1, 0})
	})
}

func TestARemoteThreadIsChargedPreemptedAndScaledDown(t *testing.T) {
	withPolicy(t, threeThreads, func(t *testing.T, b *bench) {
		e := b.engine()
		e.acquire(1, threadOf("w")).answer(1)
		testkit.Equal(t, "it is renewed", e.renew(1, 4*time.Millisecond).answer(1).GetGranted() != nil, true)
		e.acquire(2, threadOf("high")).answer(2)
		e.acquire(3, threadOf("high")).answer(3)
		e.acquire(4, threadOf("high"))
		testkit.Equal(t, "the waiters", b.use("/all").GetQueued(), 1)
		e.renew(1, 6*time.Millisecond).answer(4)
		testkit.Equal(t, "it is told to end", e.answer(1).GetScaleDown(), true)
		testkit.Equal(t, "its CPU time", b.use("/all/w").GetUsed(), 0.01)

		e.acquire(5, threadOf("w")).release(5, 0)
		testkit.Equal(t, "a waiter that is released leaves", b.use("/all").GetQueued(), 0)
	})
}

func TestRemoteReadsGoByTheTicketsWorkload(t *testing.T) {
	withPolicy(t, slowDisk, func(t *testing.T, b *bench) {
		e, read := b.engine(), &apiv1.Acquire{Operation: apiv1.Operation_OPERATION_READ, Disk: "d", Bytes: 100 << 20, Owner: &apiv1.Acquire_Ticket{Ticket: "q"}}
		testkit.Fails(t, e.acquire(1, read).answer(1).GetError(), apiv1.CodeNotFound, "no reservation")
		b.run("q", 1, nil)
		e.acquire(1, read).answer(1)
		testkit.Equal(t, "the bytes in flight", b.use("/all/w").GetBytesInFlight(), 100<<20)
		e.release(1, 50<<20)
		testkit.Equal(t, "the bytes used", b.use("/all/w").GetUsed(), 50<<20)
		testkit.Fails(t, e.acquire(2, read).answer(2).GetError(), apiv1.CodeLost, "lease passed")
	})
}

func TestAMalformedRequestEndsTheStream(t *testing.T) {
	withPolicy(t, threeThreads, func(t *testing.T, b *bench) {
		for want, misuse := range map[string]func(*engine){
			"needs an operation": func(e *engine) { e.acquire(1, &apiv1.Acquire{}) },
			"is in use":          func(e *engine) { e.acquire(1, threadOf("w")).acquire(1, threadOf("w")) },
			"cannot be renewed":  func(e *engine) { e.renew(1, 0) },
			"has used -1":        func(e *engine) { e.release(1, -1) },
			"4096 requests": func(e *engine) {
				for id := range uint64(maxPermits + 1) {
					e.acquire(id, threadOf("w"))
				}
			},
		} {
			e := b.engine()
			misuse(e)
			var err error
			for err == nil {
				_, err = e.stream.Recv()
			}
			testkit.Contains(t, err.Error(), want)
			testkit.Equal(t, "what is held", b.use("/all").GetInFlight()+b.use("/all").GetQueued(), 0)
		}
	})
}
