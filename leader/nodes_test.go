package leader

import (
	"net"
	"strconv"
	"sync/atomic"
	"testing"
	"time"

	"google.golang.org/grpc"

	"github.com/slotd/slotd/internal/store"
	"github.com/slotd/slotd/internal/testkit"
	"github.com/slotd/slotd/internal/transport"
	"github.com/slotd/slotd/leader/internal/view"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
	"github.com/slotd/slotd/pkg/policy"
	"github.com/slotd/slotd/pkg/security"
	"github.com/slotd/slotd/querier"
)

// listNode registers a node of 4 slots at an address, without an agent.
func (c *cluster) listNode(name, address string) {
	c.t.Helper()
	etcd, err := c.local.Store.Open("default", testkit.Quiet)
	testkit.OK(c.t, err)
	listed, err := etcd.RegisterNode(c.t.Context(), store.Node{
		Process: store.Process{Name: name, Instance: name, Address: address}, Slots: 4, CPUCores: 4, RoleGroup: policy.RoleBoth,
	})
	testkit.OK(c.t, err)
	c.t.Cleanup(listed.Close)
	pass(0)
}

func (c *cluster) wantStates(leader int, want ...view.NodeState) {
	c.t.Helper()
	standings := c.leaders[leader].view.Now().Standings
	testkit.Equal(c.t, "the number of nodes", len(standings), len(want))
	for i, standing := range standings {
		testkit.Equal(c.t, "the state of node "+strconv.Itoa(i), standing.State, want[i])
	}
}

// freezable is the gRPC service of an agent that does no work, and can stop answering.
type freezable struct {
	apiv1.UnimplementedAgentServer
	frozen atomic.Bool
}

func (f *freezable) Exchange(stream apiv1.Agent_ExchangeServer) error {
	if f.frozen.Load() {
		<-stream.Context().Done()
	}
	return stream.Context().Err()
}

func (c *cluster) listen() net.Listener {
	l, err := c.local.Network.Listen(c.t.Context(), "")
	testkit.OK(c.t, err)
	c.t.Cleanup(func() { _ = l.Close() })
	return l
}

func TestSilenceKeepsANewNodeOutButDoesNotUnseatOneThatHasAnswered(t *testing.T) {
	withCluster(t, 0, nil, func(t *testing.T, c *cluster) {
		agent, server, l := &freezable{}, grpc.NewServer(), c.listen()
		apiv1.RegisterAgentServer(server, agent)
		go func() { _ = server.Serve(l) }()
		defer server.Stop()
		agent.frozen.Store(true)
		c.listNode("n", l.Addr().String())
		c.wantStates(0, view.Joining)
		pass(time.Minute)
		c.wantStates(0, view.Unreachable)
		testkit.Contains(t, c.leaders[0].view.Now().NoNodes(), "gives no answer", "frozen")

		agent.frozen.Store(false)
		pass(time.Minute)
		c.wantStates(0, view.Ready)
		agent.frozen.Store(true)
		pass(time.Minute)
		c.wantStates(0, view.Ready)
	})
}

func TestSilentNodesHoldUpNeitherALeadersStartNorOtherNodes(t *testing.T) {
	withCluster(t, 2, nil, func(t *testing.T, c *cluster) {
		mute := c.listen().Addr().String()
		for i := range 100 {
			c.listNode("mute"+strconv.Itoa(i), mute)
		}
		began := time.Now()
		c.addLeader()
		testkit.Equal(t, "the start took under 2 s", time.Since(began) < 2*time.Second, true)
		testkit.Equal(t, "the nodes online at the start", len(c.leaders[2].view.Now().Online), 2)
	})
}

func TestNoNodesGivesTheCause(t *testing.T) {
	withCluster(t, 0, nil, func(t *testing.T, c *cluster) {
		noNodes := func() string { return c.leaders[0].view.Now().NoNodes() }
		testkit.Contains(t, noNodes(), "no agent is registered", "slotd agent")
		c.listNode("lost", "localhost:0")
		testkit.Contains(t, noNodes(), "node lost at localhost:0 is unreachable: no connection", "--advertise")
		c.addAgent()
		testkit.Equal(t, "the cause while a node is online", noNodes(), "")
		_, err := c.api(0).DrainNode(t.Context(), &apiv1.DrainNodeRequest{Node: "n0"})
		testkit.OK(t, err)
		testkit.Contains(t, noNodes(), "node lost", "is draining", "--undo")
	})
}

func TestAnAgentIsReadyWhileSomeLeaderGetsThrough(t *testing.T) {
	testkit.Bubble(t, func(t *testing.T) {
		c := &cluster{t: t}
		agent, err := querier.Start(c.local.Context(t.Context()), querier.Config{
			Name: "n", Sizing: querier.Sizing{Slots: 4}, Logger: testkit.Quiet, Security: security.Config{ClusterSecret: rightSecret},
		})
		testkit.OK(t, err)
		defer agent.Close()
		addLeader := func(secret string) *Leader {
			l, err := Start(c.local.Context(t.Context()), Config{
				Name: "l" + strconv.Itoa(len(c.leaders)), Logger: testkit.Quiet, Security: security.Config{ClusterSecret: secret},
			})
			testkit.OK(t, err)
			t.Cleanup(l.Close)
			c.leaders = append(c.leaders, l)
			return l
		}
		stranger, err := transport.NewClient(c.local.Network.Dial, agent.Address())
		testkit.OK(t, err)
		defer stranger.Close()
		staysReady := func(while string) {
			for range 30 {
				_, err := apiv1.NewAgentClient(stranger).Drain(t.Context(), &apiv1.DrainRequest{})
				testkit.Fails(t, err, apiv1.CodeUnauthenticated)
				testkit.Equal(t, "ready while "+while, metric(t, agent, "slotd_ready"), 1)
				pass(time.Second)
			}
		}
		staysReady("there is no leader")
		right := addLeader(rightSecret)
		addLeader("the-secret-of-a-stranger")
		staysReady("one leader has the wrong secret")
		c.wantStates(0, view.Ready)
		c.wantStates(1, view.Refused)

		right.Close()
		pass(20 * time.Second)
		testkit.Equal(t, "ready when only that leader is left", metric(t, agent, "slotd_ready"), 0)
		addLeader(rightSecret)
		testkit.Equal(t, "ready when a right one is back", metric(t, agent, "slotd_ready"), 1)
	})
}

// BenchmarkStartAmongAThousandAgents times a leader's start until all are online. Both sides
// are in this process, over a network in memory and without TLS.
func BenchmarkStartAmongAThousandAgents(b *testing.B) {
	const agents = 1000
	ctx := new(cluster).local.Context(b.Context())
	for i := range agents {
		agent, err := querier.Start(ctx, querier.Config{Name: "n" + strconv.Itoa(i), Sizing: querier.Sizing{Slots: 4}, Logger: testkit.Quiet})
		testkit.OK(b, err)
		defer agent.Close()
	}
	testkit.Timing(b, func() time.Duration {
		began := time.Now()
		l, err := Start(ctx, Config{Logger: testkit.Quiet})
		testkit.OK(b, err)
		defer l.Close()
		testkit.Eventually(b, func() error { return testkit.Same("the nodes online", len(l.view.Now().Online), agents) })
		return time.Since(began)
	})
}
