package e2e

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/slotd/slotd/internal/testkit"
)

func TestTicketsAndOrderOutliveEtcdsLeaderQuorumAndRestart(t *testing.T) {
	t.Parallel()
	etcd := newEnsemble(t)
	c := clusterOn(t, etcd.endpoints(), oneAtATime...).populate(2, 3)
	holder, waiters := c.via.submit(201, ""), queueUp(c.leaders, 4)
	for _, lost := range []int{1, 2, 3} {
		first := etcd.leader()
		members := []int{first, (first + 1) % 3, (first + 2) % 3}[:lost]
		for _, i := range members {
			etcd.members[i].kill()
		}
		const other = `{"workload": "long", "timeout": "%ds"}`
		if lost == 1 {
			c.via.release(parse[ticket](t, c.via.call(201, "POST", "/v1/tickets", fmt.Sprintf(other, 50)).body).ID)
		} else {
			c.via.call(503, "POST", "/v1/tickets", fmt.Sprintf(other, 1))
		}
		c.leaders[0].call(200, "POST", "/v1/tickets/"+holder.ID+"/renew", "")
		etcd.start(members...)
		c.awaitNodes(3)
		c.awaitLeaders(2)
		c.awaitCounts("short", 1, len(waiters))
	}
	c.wantOrder(holder, waiters)
}

// The compaction is at the very revision of the deletion, which etcd 3.4 then leaves
// out of a resumed watch without an error.
func TestAChangeThatWasCompactedAwayIsStillSeen(t *testing.T) {
	t.Parallel()
	onBothEtcds(t, func(t *testing.T, kind etcdKind) {
		c := clusterOn(t, newEnsembleOf(t, kind, 1).endpoints(), testkit.SlotsOn...)
		link := newRelay(t, c.endpoints)
		c.via = c.start("leader", "l0", "--etcd", link.address, "--gossip", "off").ready("leader")
		c.addAgents(2, "--slots", "8", "--gossip", "off")
		link.down.Store(true)
		link.cut()
		c.agents[1].kill()
		etcd := etcdClient(t, c.endpoints)
		deleted, err := etcd.Delete(t.Context(), "/slotd/default/nodes/n1")
		testkit.OK(t, err)
		_, err = etcd.Compact(t.Context(), deleted.Header.Revision, clientv3.WithCompactPhysical())
		testkit.OK(t, err)
		link.down.Store(false)
		c.awaitStatus(func(s status) error { return testkit.Same("the nodes", len(s.Nodes), 1) })
		testkit.Equal(t, "the nodes of a query", len(c.admitAndRelease().Nodes), 1)
	})
}

func TestAGrantWhoseWriteHasNoAnswerCountsOnce(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 0, 0, oneAtATime...)
	link := newRelay(t, c.endpoints)
	c.leaders = append(c.leaders, c.start("leader", "l0", "--etcd", link.address).ready("leader"))
	c.populate(1, 3)
	link.mute.Store(new("unanswered"))
	first := parse[ticket](t, c.via.call(201, "POST", "/v1/tickets", `{"timeout": "50s", "lease": "10m", "label": "unanswered"}`).body)
	testkit.Equal(t, "the write was sent", link.mute.Load(), nil)
	testkit.Contains(t, c.leaders[0].await(&c.leaders[0].stderr, "no longer the arbiter"), "got no answer")
	second := c.via.submit(202, "")
	testkit.Equal(t, "the keys", len(c.keys("/slotd/default/tickets/")), 1)
	c.wantOrder(first, []ticket{second})
}

func TestKeysDeletedByHandComeBack(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 2, 3, oneAtATime...)
	holder, waiters := c.via.submit(201, ""), queueUp(c.leaders, 3)
	before, etcd := c.keys("/slotd/"), etcdClient(t, c.endpoints)
	for _, prefix := range []string{"default/tickets/", "default/nodes/", "default/arbiter", "default/policy/", ""} {
		_, err := etcd.Delete(t.Context(), "/slotd/"+prefix, clientv3.WithPrefix())
		testkit.OK(t, err)
		testkit.Eventually(t, func() error {
			return testkit.Same("the keys without "+prefix, fmt.Sprint(c.keys("/slotd/")), fmt.Sprint(before))
		})
		c.awaitCounts("short", 1, len(waiters))
	}
	c.wantOrder(holder, waiters)
}

func TestDebiansEtcdFillsUpAndRecovers(t *testing.T) {
	t.Parallel()
	c := clusterOn(t, debianEtcd(t, "--quota-backend-bytes", "4194304"), oneAtATime...)
	c.env = append(c.env, "SLOTD_ETCD_QUOTA=4MiB")
	c.populate(3, 3)
	holder, waiters := c.via.submit(201, ""), queueUp(c.leaders[1:], 3)
	c.leaders[0].kill()
	c.awaitLeaders(2)

	etcd := etcdClient(t, c.endpoints)
	var revision int64
	fill := func() error {
		put, err := etcd.Put(t.Context(), "/other", strings.Repeat("x", 100<<10))
		if err == nil {
			revision = put.Header.Revision
		}
		return err
	}
	for range 25 {
		testkit.OK(t, fill())
	}
	c.awaitStatus(func(s status) error {
		return testkit.Same(fmt.Sprint("a warning among ", s.Warnings), slices.ContainsFunc(s.Warnings, func(w string) bool { return strings.Contains(w, "of its quota of 4.0 MiB") }), true)
	})
	testkit.Eventually(t, func() error { return testkit.Same("etcd is full", errors.Is(fill(), rpctypes.ErrNoSpace), true) })
	testkit.Contains(t, c.via.call(503, "POST", "/v1/tickets", `{"workload": "long", "timeout": "4s"}`).body, "space quota", "auto-compaction")
	c.via.call(200, "POST", "/v1/tickets/"+holder.ID+"/renew", "")

	_, err := etcd.Compact(t.Context(), revision, clientv3.WithCompactPhysical())
	testkit.OK(t, err)
	_, err = etcd.Defragment(t.Context(), c.endpoints)
	testkit.OK(t, err)
	_, err = etcd.AlarmDisarm(t.Context(), &clientv3.AlarmMember{})
	testkit.OK(t, err)
	c.awaitCounts("short", 1, len(waiters))
	c.wantOrder(holder, waiters)
}

// The steps of the runbook.
func TestAMemberThatLostItsDataIsReplaced(t *testing.T) {
	need(t, "etcdctl")
	e := newEnsemble(t)
	c := clusterOn(t, e.endpoints()).populate(1, 0)
	c.cli("sql", "CREATE WORKLOAD kept IN all").wantExit(0)
	e.members[2].kill()
	e.dirs[2], e.env = t.TempDir(), []string{"SLOTD_JOIN=true"}
	etcdctl := func(args ...string) (out string) {
		testkit.Eventually(t, func() error { // etcd refuses a change until its members have been connected for 5 s.
			p := spawn(t, []string{"ETCDCTL_API=3", "ETCDCTL_ENDPOINTS=" + e.clients[0]}, "etcdctl", args...)
			<-p.exited
			out = p.stdout.String()
			return testkit.Same("done: "+p.stderr.String(), p.cmd.ProcessState.Success(), true)
		})
		return out
	}
	for line := range strings.Lines(etcdctl("member", "list")) {
		if id, rest, _ := strings.Cut(line, ","); strings.Contains(rest, " e2,") {
			etcdctl("member", "remove", id)
		}
	}
	etcdctl("member", "add", "e2", "--peer-urls", "http://"+strings.TrimPrefix(e.peers[2], "e2="))
	e.start(2)
	e.members[0].kill()
	e.start(0) // With data, the flag changes nothing.
	c.endpoints = e.clients[2]
	testkit.Equal(t, "the policy is on the new member", len(c.keys("/slotd/default/policy/current")), 1)
}
