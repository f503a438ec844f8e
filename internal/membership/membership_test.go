package membership

import (
	"sync"
	"testing"

	"github.com/slotd/slotd/internal/testkit"
	"github.com/slotd/slotd/internal/transport"
	"github.com/slotd/slotd/internal/wake"
)

func start(t *testing.T, cluster, instance string) *Gossip {
	t.Helper()
	g, err := Start(t.Context(), Config{
		Cluster: cluster, Instance: instance, Sponsor: "leader", Bind: transport.FreeLoopback, AdvertiseHost: "localhost", Log: testkit.Quiet,
	})
	testkit.OK(t, err)
	t.Cleanup(g.Close)
	return g
}

func TestADeadMemberIsSuspectedAndStrangersStayOut(t *testing.T) {
	leader, agent, stranger := start(t, "a", "leader"), start(t, "a", "agent"), start(t, "b", "stranger")
	if _, err := leader.list.Join([]string{stranger.Address()}); err == nil {
		t.Error("a member of another cluster was let in")
	}
	var connecting sync.WaitGroup
	t.Cleanup(connecting.Wait)
	connecting.Go(func() {
		leader.Connect(t.Context(), &wake.Broadcast{}, func() map[string]string { return map[string]string{"agent": agent.Address()} })
	})
	testkit.Eventually(t, func() error { return testkit.Same("the members", leader.Alive()+agent.Alive(), 4) })
	testkit.Equal(t, "suspect while alive", leader.Suspect("agent"), false)
	agent.Close()
	testkit.Eventually(t, func() error { return testkit.Same("suspect", leader.Suspect("agent"), true) })
}
