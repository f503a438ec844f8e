package querier

import (
	"testing"
	"testing/synctest"

	"google.golang.org/grpc"

	"github.com/slotd/slotd/internal/testkit"
	"github.com/slotd/slotd/internal/transport"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

func TestTheRequestsOfAllStreamsAreBounded(t *testing.T) {
	withPolicy(t, threeThreads, func(t *testing.T, b *bench) {
		nearlyFull := &scheduling{node: b.node}
		nearlyFull.permits.Store(maxNodePermits - 2)
		server, network := grpc.NewServer(), &transport.Memory{}
		apiv1.RegisterNodeSchedulerServer(server, nearlyFull)
		l, err := network.Listen(t.Context(), "")
		testkit.OK(t, err)
		go func() { _ = server.Serve(l) }()
		defer server.Stop()
		conn, err := transport.NewClient(network.Dial, l.Addr().String())
		testkit.OK(t, err)
		defer conn.Close()
		b.conn = conn

		dying, releasing := b.engine(), b.engine()
		dying.acquire(1, threadOf("w")).answer(1)
		releasing.acquire(1, threadOf("w")).answer(1)
		_, err = b.engine().acquire(1, threadOf("w")).stream.Recv()
		testkit.Fails(t, err, apiv1.CodeQueueFull, "the node's streams")
		dying.die()
		releasing.release(1, 0)
		synctest.Wait()
		testkit.Equal(t, "the count", nearlyFull.permits.Load(), maxNodePermits-2)
	})
}
