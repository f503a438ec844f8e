package querier

import (
	"testing"
	"testing/synctest"

	"github.com/slotd/slotd/internal/testkit"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

func TestTheRequestsOfAllStreamsAreBounded(t *testing.T) {
	withPolicy(t, threeThreads, func(t *testing.T, b *bench) {
		read := &apiv1.Acquire{Operation: apiv1.Operation_OPERATION_READ, Owner: &apiv1.Acquire_Workload{Workload: "w"}}
		var full *engine
		for range maxNodePermits / maxPermits {
			full = b.engine()
			for id := range uint64(maxPermits) {
				full.acquire(id, read)
			}
			for range maxPermits {
				_, err := full.stream.Recv()
				testkit.OK(t, err)
			}
		}
		_, err := b.engine().acquire(0, read).stream.Recv()
		testkit.Fails(t, err, apiv1.CodeQueueFull, "the node's streams")
		full.die()
		synctest.Wait()
		testkit.Equal(t, "a later one is granted", b.engine().acquire(0, read).answer(0).GetGranted() != nil, true)
	})
}
