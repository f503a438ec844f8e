package e2e

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"

	"github.com/slotd/slotd/internal/store"
	"github.com/slotd/slotd/internal/testkit"
)

// admitAndRelease waits for a query to run, and ends it.
func (c *cluster) admitAndRelease() ticket {
	c.t.Helper()
	held := parse[ticket](c.t, c.via.call(201, "POST", "/v1/tickets", `{"timeout": "50s"}`).body)
	c.via.release(held.ID)
	return held
}

// registrations names each agent's key with its create revision, which is another
// once the key has been gone.
func registrations(t testing.TB, etcd *clientv3.Client) (all string) {
	t.Helper()
	found, err := etcd.Get(t.Context(), "/slotd/default/nodes/", clientv3.WithPrefix())
	testkit.OK(t, err)
	for _, kv := range found.Kvs {
		all += fmt.Sprintf("%s@%d ", kv.Key, kv.CreateRevision)
	}
	return all
}

// outliveRegistrations returns when etcd has expired every registration that is not
// renewed from now on.
func outliveRegistrations(t testing.TB, etcd *clientv3.Client) {
	t.Helper()
	canary, err := etcd.Grant(t.Context(), int64(store.RegistrationTTL/time.Second))
	testkit.OK(t, err)
	_, err = etcd.Put(t.Context(), "/canary", "", clientv3.WithLease(canary.ID))
	testkit.OK(t, err)
	testkit.Eventually(t, func() error {
		found, err := etcd.Get(t.Context(), "/canary")
		testkit.OK(t, err)
		return testkit.Same("the keys under a lease that nobody renews", found.Count, 0)
	})
}

func TestSystemEveryoneLeavesAFrozenMemberOfEtcd(t *testing.T) {
	t.Parallel()
	onBothEtcds(t, func(t *testing.T, kind etcdKind) {
		etcd := newEnsembleOf(t, kind, 3)
		leader := etcd.leader()
		follower := (leader + 1) % 3
		endpoints, open := etcd.funnel(follower)
		c := clusterOn(t, endpoints, oneAtATime...).populate(2, 3)
		open()
		healthy := etcdClient(t, etcd.clients[(leader+2)%3])
		registered := registrations(t, healthy)

		etcd.members[follower].signal(syscall.SIGSTOP)
		c.admitAndRelease()
		outliveRegistrations(t, healthy)
		testkit.Equal(t, "the registrations", registrations(t, healthy), registered)
		for _, s := range slices.Concat(c.leaders, c.agents) {
			testkit.Contains(t, s.stderr.String(), "turned to another member of etcd")
			testkit.Equal(t, "a process lost its lease", strings.Contains(s.stderr.String(), "no longer registered"), false)
		}
		c.addAgents(3, "--slots", "16") // They list the frozen member first, and the leaders' watches see them.

		etcd.members[follower].signal(syscall.SIGCONT)
		etcd.members[etcd.leader()].signal(syscall.SIGSTOP)
		c.admitAndRelease()
		c.awaitCounts("all", 0, 0)
	})
}

func TestSystemARestoredEtcdIsFollowed(t *testing.T) {
	t.Parallel()
	onBothEtcds(t, func(t *testing.T, kind etcdKind) {
		etcd := newEnsembleOf(t, kind, 1)
		c := clusterOn(t, etcd.endpoints(), oneAtATime...).populate(2, 1)
		wantWorkloads := func(want ...string) {
			t.Helper()
			for _, l := range c.leaders {
				testkit.Eventually(t, func() error {
					shown := l.call(200, "GET", "/v1/policy", "").body
					have := slices.DeleteFunc([]string{"backed_up", "undone", "afterwards"}, func(w string) bool { return !strings.Contains(shown, w) })
					return testkit.Same("the workloads", fmt.Sprint(have), fmt.Sprint(want))
				})
			}
		}
		withoutPolicy := etcd.backUp()
		c.cli("sql", "CREATE WORKLOAD backed_up IN all").wantExit(0)
		withPolicy := etcd.backUp()
		c.cli("sql", "CREATE WORKLOAD undone IN all").wantExit(0)
		for range 20 { // The restored etcd is far behind.
			c.admitAndRelease()
		}

		etcd.restore(withPolicy)
		c.leaders[0].await(&c.leaders[0].stderr, "no longer the arbiter")
		wantWorkloads("backed_up")
		for _, s := range slices.Concat(c.leaders, c.agents) {
			testkit.Contains(t, s.await(&s.stderr, "etcd has an earlier policy"), `"WARN"`, `"version":1`, `"was":2`)
		}
		c.addAgents(1, "--slots", "16")
		c.admitAndRelease()

		etcd.restore(withoutPolicy)
		wantWorkloads()
		c.agents[0].await(&c.agents[0].stderr, `"version":0`)
		c.awaitNodes(2) // The snapshot lacks the second.
		testkit.Equal(t, "the warnings of a change", strings.Contains(c.via.call(200, "POST", "/v1/sql", "CREATE WORKLOAD afterwards IN all").body, "not confirmed"), false)
		wantWorkloads("afterwards")
		c.admitAndRelease()
		c.awaitIdle()
	})
}

func TestSystemAnEtcdOfThreeIsRestoredFromABackup(t *testing.T) {
	t.Parallel()
	etcd := newEnsemble(t)
	c := clusterOn(t, etcd.endpoints()).populate(1, 1)
	c.cli("sql", "CREATE WORKLOAD backed_up IN all").wantExit(0)
	backup := etcd.backUp()
	c.cli("sql", "DROP WORKLOAD backed_up").wantExit(0)
	etcd.restore(backup)
	c.awaitStatus(func(s status) error { return testkit.Same("the workload", s.workload("backed_up").Name, "backed_up") })
	c.admitAndRelease()

	// The members keep their new identities.
	etcd.members[0].kill()
	etcd.start(0)
	testkit.Equal(t, "the members", strings.Count(etcd.etcdctl("member", "list"), "started"), 3)
}

// watchedStore is a store of the test's own, which follows the nodes.
type watchedStore struct {
	*store.Store
	t     *testing.T
	log   output
	nodes chan int
}

func openWatchedStore(t *testing.T, access store.Access) *watchedStore {
	t.Helper()
	s := &watchedStore{t: t, nodes: make(chan int, 1000)}
	var err error
	s.Store, err = store.Open(t.Context(), access, "default", slog.New(slog.NewTextHandler(&s.log, nil)))
	testkit.OK(t, err)
	t.Cleanup(s.Close)
	var following sync.WaitGroup
	following.Go(func() { s.FollowNodes(t.Context(), func(nodes []store.Node) { s.nodes <- len(nodes) }) })
	t.Cleanup(following.Wait)
	return s
}

// addNode registers one, and waits until the follower has so many.
func (s *watchedStore) addNode(total int) {
	s.t.Helper()
	name := fmt.Sprint("n", total)
	r, err := s.RegisterNode(s.t.Context(), store.Node{Process: store.Process{Name: name, Instance: name, Address: name}})
	testkit.OK(s.t, err)
	s.t.Cleanup(r.Close)
	patience, cancel := context.WithTimeout(s.t.Context(), testkit.Patience)
	defer cancel()
	for seen := 0; seen != total; {
		select {
		case seen = <-s.nodes:
		case <-patience.Done():
			s.t.Fatalf("the follower has %d nodes, want %d:\n%s", seen, total, s.log.String())
		}
	}
}

// awaitTrouble waits for a cause with the text, or with "" for none.
func (s *watchedStore) awaitTrouble(text string) {
	s.t.Helper()
	testkit.Eventually(s.t, func() error {
		err := s.Trouble()
		if text == "" {
			return err
		}
		return testkit.Same(fmt.Sprintf("%q in the trouble %v", text, err), strings.Contains(fmt.Sprint(err), text), true)
	})
}

func TestSystemEtcdsLoginIsRenewed(t *testing.T) {
	t.Parallel()
	onBothEtcds(t, func(t *testing.T, kind etcdKind) {
		etcd := newEnsembleOf(t, kind, 1)
		const root, password = "--user=root:of-root", "of-slotd"
		grant := []string{root, "role", "grant-permission", "slotd", "--prefix", "readwrite", "/slotd/"}
		for _, args := range [][]string{
			{"user", "add", "root:of-root"}, {"user", "grant-role", "root", "root"}, {"role", "add", "slotd"},
			{"user", "add", "slotd:" + password}, {"user", "grant-role", "slotd", "slotd"}, {"auth", "enable"}, grant,
		} {
			etcd.etcdctl(args...)
		}
		setPassword := func(to string) { // etcd drops the user's tokens, as it does when they expire.
			admin, err := clientv3.New(clientv3.Config{Endpoints: etcd.clients, Username: "root", Password: "of-root", Logger: zap.NewNop()})
			testkit.OK(t, err)
			defer admin.Close()
			_, err = admin.UserChangePassword(t.Context(), "slotd", to)
			testkit.OK(t, err)
		}
		link := newRelay(t, etcd.endpoints())
		s := openWatchedStore(t, store.Access{Endpoints: []string{link.address}, User: "slotd", Password: password, Watchful: true})
		s.addNode(1)
		backup := etcd.backUp(root)

		setPassword(password)
		link.cut() // The next watch starts with the dead token.
		s.addNode(2)

		etcd.killAll()
		s.awaitTrouble("cannot reach etcd")
		etcd.start(0)
		s.addNode(3)

		setPassword("another")
		s.awaitTrouble("give --etcd-user and its password")
		setPassword(password)
		s.awaitTrouble("")
		etcd.etcdctl(root, "role", "revoke-permission", "slotd", "--prefix", "/slotd/")
		s.awaitTrouble("readwrite on the prefix /slotd/")
		etcd.etcdctl(grant...)
		s.awaitTrouble("")
		// A slow login can come between a cause and its end, as a cause of its own.
		for _, line := range []string{`cause="login refused"`, `cause="permission denied"`, "etcd serves this process again"} {
			testkit.Contains(t, s.log.String(), line)
		}

		// The token is now from a place in etcd's log that the restored one is far from.
		for range 100 {
			testkit.OK(t, s.PublishStartup(t.Context(), store.Startup{}))
		}
		setPassword(password)
		s.addNode(4)
		etcd.restore(backup)
		s.addNode(5)
	})
}

func TestSystemAnEtcdWithoutAQuorumIsNamedAsTheTrouble(t *testing.T) {
	t.Parallel()
	etcd := newEnsemble(t)
	s := openWatchedStore(t, store.Access{Endpoints: etcd.clients, Watchful: true})
	testkit.OK(t, s.Trouble())
	etcd.members[0].signal(syscall.SIGSTOP)
	etcd.members[1].kill()
	s.awaitTrouble("has no quorum")
	testkit.Contains(t, s.Trouble().Error(), etcd.clients[0]+": it takes connections but does not answer", "connection refused")
	etcd.members[0].signal(syscall.SIGCONT)
	s.awaitTrouble("")
	testkit.Equal(t, "the lines that name the cause", strings.Count(s.log.String(), `cause="no quorum"`), 1)
}
