package e2e

import (
	"syscall"
	"testing"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/slotd/slotd/internal/testkit"
)

func awaitGossipMembers(t *testing.T, want float64, of ...*server) {
	t.Helper()
	for _, s := range of {
		testkit.Eventually(t, func() error { return testkit.Same("the members at "+s.Listen, s.metric("slotd_gossip_members"), want) })
	}
}

func TestSystemClustersOfOneNameDoNotMergeTheirGossip(t *testing.T) {
	t.Parallel()
	ours, theirs := newCluster(t, 1, 1), newCluster(t, 1, 0)
	dies := ours.start("agent", "dies").ready("agent")
	awaitGossipMembers(t, 3, ours.via, ours.agents[0])
	address := parse[struct{ Gossip string }](t, dies.await(&dies.stderr, "agent ready")).Gossip
	// Without its lease the key stays, so the test does not depend on how soon the heir starts.
	etcd := etcdClient(t, ours.endpoints)
	const key = "/slotd/default/nodes/dies"
	record := mustGetKey(t, etcd, key)
	dies.kill()
	_, err := etcd.Put(t.Context(), key, string(record))
	testkit.OK(t, err)
	heir := theirs.start("agent", "heir", "--gossip", address, "--log-level", "debug").ready("agent")

	leader := parse[struct{ Instance string }](t, string(mustGetKey(t, etcd, "/slotd/default/leaders/l0"))).Instance
	heir.await(&heir.stderr, "ignoring alive message for '"+leader)
	awaitGossipMembers(t, 2, ours.via, ours.agents[0], theirs.via, heir)
}

func mustGetKey(t *testing.T, etcd *clientv3.Client, key string) []byte {
	t.Helper()
	found, err := etcd.Get(t.Context(), key)
	testkit.OK(t, err)
	testkit.Equal(t, "the keys named "+key, len(found.Kvs), 1)
	return found.Kvs[0].Value
}

func TestSystemGossipSpansReleasesAndOutlivesEveryKey(t *testing.T) {
	t.Parallel()
	c, old := newCluster(t, 0, 0), release1(t)
	members := []*server{c.startWith(old, "agent", "old").ready("agent"), c.start("agent", "new").ready("agent")}
	members = append(members, c.startWith(old, "leader", "old").ready("leader"))
	awaitGossipMembers(t, 3, members...)
	c.addLeader()
	members = append(members, c.via)
	awaitGossipMembers(t, 4, members...)

	members[2].signal(syscall.SIGTERM)
	members[2].wantExit(0)
	awaitGossipMembers(t, 3, members[0], members[1], c.via)
	_, err := etcdClient(t, c.endpoints).Delete(t.Context(), "/slotd/", clientv3.WithPrefix())
	testkit.OK(t, err)
	members[2] = c.start("agent", "later").ready("agent")
	c.awaitNodes(3)
	awaitGossipMembers(t, 4, members...)
}
