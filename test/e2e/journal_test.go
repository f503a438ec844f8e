package e2e

import (
	"context"
	"strings"
	"testing"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/slotd/slotd/internal/testkit"
)

func TestABatchOfGrantsGoesThroughTheJournalAndThenGetsKeys(t *testing.T) {
	const waiters = 8
	c := newCluster(t, 2, 1)
	c.cli("sql", "CREATE WORKLOAD etl IN all SETTINGS max_concurrent_queries = 1").wantExit(0)
	held := []ticket{c.via.submit(201, `"workload": "etl"`)}
	for range waiters {
		held = append(held, c.via.submit(202, `"workload": "etl"`))
	}
	etcd := etcdClient(t, c.endpoints)
	now, err := etcd.Get(t.Context(), "/")
	testkit.OK(t, err)
	c.cli("sql", "CREATE OR REPLACE WORKLOAD etl IN all SETTINGS max_concurrent_queries = 20").wantExit(0)
	c.awaitCounts("etl", 1+waiters, 0)
	testkit.Eventually(t, func() error {
		return testkit.Same("the keys and entries", [2]int{len(c.keys("/slotd/default/tickets/")), len(c.keys("/slotd/default/journal/"))}, [2]int{1 + waiters, 0})
	})

	watching, stop := context.WithTimeout(t.Context(), testkit.Patience)
	defer stop()
	past := <-etcd.Watch(watching, "/slotd/default/journal/", clientv3.WithPrefix(), clientv3.WithRev(now.Header.Revision))
	testkit.Equal(t, "the journal was written to", len(past.Events) > 0, true)
	entry := string(past.Events[0].Kv.Value)
	testkit.Contains(t, entry, `{"format_version":1,`, `"workload":"etl"`, held[1].ID, held[waiters].ID)
	testkit.Equal(t, "it is one line", strings.Contains(entry, "\n"), false)
	for _, ticket := range held {
		c.via.release(ticket.ID)
	}
	c.awaitIdle()
}
