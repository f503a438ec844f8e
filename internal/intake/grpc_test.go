package intake

import (
	"runtime"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/net/http2"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/slotd/slotd/internal/testkit"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

func (r *rig) wantNothingHeld() {
	r.t.Helper()
	synctest.Wait()
	testkit.Equal(r.t, "the bytes held", [3]int{r.held(Stranger), r.held(Caller), r.held(Member)}, [3]int{})
}

func (r *rig) wantServed() {
	r.t.Helper()
	_, err := apiv1.NewLeaderClient(r.client()).Admit(r.as("caller"), &apiv1.AdmitRequest{})
	testkit.OK(r.t, err)
}

func TestStalledRequestsAreBoundedAndEnd(t *testing.T) {
	for _, stalled := range []struct {
		class, method string
		calls, size   int
	}{
		{"stranger", apiv1.Agent_GetReservation_FullMethodName, 100, MaxRequestBytes},
		{"caller", apiv1.Leader_Admit_FullMethodName, 100, MaxRequestBytes},
		{"caller", apiv1.Agent_Exchange_FullMethodName, 10, MaxRequestBytes},
		{"member", apiv1.Agent_Reserve_FullMethodName, 6, 1 << 20},
	} {
		testkit.Bubble(t, func(t *testing.T) {
			r, class := newRig(t), classes[stalled.class]
			const size = 4 << 20
			r.intake.budgets[class].size = size
			c := r.raw(true)
			for range stalled.calls {
				c.stall(stalled.class, stalled.method, stalled.size)
			}
			synctest.Wait()
			held := r.held(class)
			if held < min(stalled.calls*stalled.size, size/2) || held > size {
				t.Errorf("%v: %d bytes are held, of %d", stalled, held, size)
			}
			r.wantServed()
			time.Sleep(TransferWait)
			r.wantNothingHeld()
		})
	}
}

func TestASlowOrLargeRequestIsToldSo(t *testing.T) {
	testkit.Bubble(t, func(t *testing.T) {
		r := newRig(t)
		conn := r.client()
		bodiless, err := conn.NewStream(r.as("caller"), &grpc.StreamDesc{ClientStreams: true}, apiv1.Leader_Admit_FullMethodName)
		testkit.OK(t, err)
		testkit.Fails(t, bodiless.RecvMsg(&apiv1.Ticket{}), apiv1.CodeUnavailable, "in time")
		_, err = apiv1.NewLeaderClient(conn).Admit(r.as("caller"), &apiv1.AdmitRequest{Label: strings.Repeat("x", 5<<20)})
		testkit.Fails(t, err, apiv1.CodeTooLarge)
		err = conn.Invoke(r.as("caller"), "/slotd.v1.Leader/Later", &apiv1.AdmitRequest{}, &apiv1.Ticket{})
		testkit.Equal(t, "the code of an unknown method", status.Code(err), codes.Unimplemented)
		r.wantNothingHeld()
	})
}

func TestRepliesThatNobodyTakesAreBoundedAndDropped(t *testing.T) {
	for _, reads := range []bool{true, false} {
		testkit.Bubble(t, func(t *testing.T) {
			r := newRig(t)
			const size = 4 << 20
			r.intake.budgets[Caller].size = size
			c := r.raw(reads)
			for range 40 {
				c.askFor(128 << 10)
				synctest.Wait()
			}
			if held := r.held(Caller); held < size/2 || held > size {
				t.Errorf("%d bytes are held", held)
			}
			r.wantServed()
			testkit.Equal(t, "the connections closed early", r.closed.Load(), 0)
			time.Sleep(TransferWait)
			r.wantNothingHeld()
			testkit.Equal(t, "the connections closed", r.closed.Load(), 1)
		})
	}
}

func TestAResetDoesNotHideAReplyThatIsStillQueued(t *testing.T) {
	testkit.Bubble(t, func(t *testing.T) {
		r := newRig(t)
		c := r.raw(false)
		testkit.OK(t, c.framer.WriteSettings(http2.Setting{ID: http2.SettingInitialWindowSize, Val: 1 << 30}))
		testkit.OK(t, c.framer.WriteWindowUpdate(0, 1<<30))
		for range 10 {
			stream := c.askFor(1 << 20)
			synctest.Wait()
			testkit.OK(t, c.framer.WriteRSTStream(stream, http2.ErrCodeCancel))
		}
		synctest.Wait()
		testkit.Equal(t, "they are charged", r.held(Caller) > 10<<20, true)
		time.Sleep(TransferWait)
		r.wantNothingHeld()
	})
}

func TestManySmallHoldersCannotPassTheBudget(t *testing.T) {
	testkit.Bubble(t, func(t *testing.T) {
		r := newRig(t)
		r.intake.budgets[Caller].size = 1 << 20
		for range 80 {
			r.raw(true).stall("caller", apiv1.Leader_Admit_FullMethodName, 20<<10)
		}
		r.wantServed()
		synctest.Wait()
		testkit.Equal(t, "the budget holds", r.held(Caller) <= 1<<20, true)
		testkit.Equal(t, "connections were closed", r.closed.Load() > 0, true)
	})
}

func TestAStreamMayLastAndMembersMaySendMuch(t *testing.T) {
	testkit.Bubble(t, func(t *testing.T) {
		r := newRig(t)
		for class, size := range map[string]int{"caller": MaxRequestBytes - 100, "member": MaxMemberCallBytes + 100} {
			conn := r.client()
			stream, err := apiv1.NewAgentClient(conn).Exchange(r.as(class))
			testkit.OK(t, err)
			for _, size := range []int{0, size, 0} {
				testkit.OK(t, stream.Send(&apiv1.AgentCalls{Calls: []*apiv1.AgentCall{{Call: &apiv1.AgentCall_Probe{Probe: strings.Repeat("x", size)}}}}))
				_, err = stream.Recv()
				testkit.OK(t, err)
				time.Sleep(2 * TransferWait)
			}
			testkit.Equal(t, "only the call itself is charged", r.held(classes[class]) < 2*callBytes, true)
			testkit.OK(t, conn.Close())
		}
		r.wantNothingHeld()

		c := r.raw(true)
		testkit.OK(t, c.framer.WriteData(c.open("member", apiv1.Agent_Exchange_FullMethodName), false, prefixOf(64<<20)))
		synctest.Wait()
		testkit.Equal(t, "room is made for the largest message", r.held(Member) > 64<<20, true)
	})
}

// BenchmarkStalledCalls reports the heap that 100 stalled calls of 4 MiB leave in use.
func BenchmarkStalledCalls(b *testing.B) {
	heap := func() float64 {
		runtime.GC()
		runtime.GC() // The second empties gRPC's pools.
		var stats runtime.MemStats
		runtime.ReadMemStats(&stats)
		return float64(stats.HeapInuse+stats.StackInuse) / (1 << 20)
	}
	for class := range classes {
		b.Run(class, func(b *testing.B) {
			for b.Loop() {
				r, before := newRig(b), heap()
				c := r.raw(true)
				for range 100 {
					c.stall(class, apiv1.Leader_Admit_FullMethodName, 4<<20-prefixBytes)
				}
				b.ReportMetric(heap()-before, "MiB")
			}
		})
	}
}
