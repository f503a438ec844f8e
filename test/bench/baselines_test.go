package main

import (
	"context"
	"errors"
	"os/exec"
	"testing"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/slotd/slotd/internal/testkit"
	"github.com/slotd/slotd/internal/testkit/etcdtest"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

// A baseline that enforced less than slotd would be no baseline.
func TestTheBaselinesHoldEveryLimit(t *testing.T) {
	_, err := exec.LookPath("redis-server")
	testkit.Need(t, "redis-server", err)
	servers, err := newRig("")
	testkit.OK(t, err)
	t.Cleanup(servers.close)
	client, err := clientv3.New(clientv3.Config{Endpoints: etcdtest.Start(t)})
	testkit.OK(t, err)
	t.Cleanup(func() { _ = client.Close() })

	for name, l := range map[string]limits{"group": {2, 9, 9, 9}, "org": {9, 2, 9, 9}, "user": {9, 9, 2, 9}, "node": {9, 9, 9, 2}} {
		lua, err := servers.redis(t.Context(), l, 4, volatile)
		testkit.OK(t, err)
		for kind, admit := range map[string]semaphore{"pooled": lua.pooled(), "pipelined": lua.pipelined(), "mutex": (&etcd{client: client}).mutex(l, 1)} {
			t.Run(name+"/"+kind, func(t *testing.T) { wantRoomForTwo(t.Context(), t, admit) })
		}
	}
}

func wantRoomForTwo(ctx context.Context, t *testing.T, admit semaphore) {
	t.Helper()
	q := apiv1.Query{Org: "acme", User: "ana"} // Without a timeout it is tried once.
	first, firstErr := admit(ctx, 0, q)
	second, secondErr := admit(ctx, 0, q)
	testkit.OK(t, errors.Join(firstErr, secondErr))
	_, err := admit(ctx, 0, q)
	testkit.Equal(t, "the third is refused", errors.Is(err, errFull), true)
	testkit.OK(t, first())
	third, err := admit(ctx, 0, q)
	testkit.OK(t, err)
	testkit.OK(t, errors.Join(second(), third()))
}

func TestTargetsAreJudgedByTheMedianOfEachRoundsRatio(t *testing.T) {
	r := &run{}
	for round, pair := range [][2]float64{{90, 100}, {3000, 1000}, {19, 20}} {
		r.add(slotdEmbedded, cyclesPerSecond, pair[0])
		r.add(redisDurable, cyclesPerSecond, pair[1])
		r.add(idleMemory, "MiB", float64(12340+round))
	}
	testkit.Contains(t, r.report().markdown(),
		"| cycles a second, against durable Redis | 0.95 × | 0.9 to 3 | ≥ 1, **missed** |", "| 12,300 MiB | 12,300 to 12,300 | ≤ 40, **missed** |")
	testkit.Equal(t, "the targets with figures", len(r.report().Targets), 2)
}
