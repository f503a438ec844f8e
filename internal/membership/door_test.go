package membership

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/hashicorp/memberlist"

	"github.com/slotd/slotd/internal/testkit"
	"github.com/slotd/slotd/internal/transport"
	"github.com/slotd/slotd/internal/wake"
)

// registry is what one cluster's etcd lists. All have the name "default".
type registry struct {
	t       *testing.T
	changed wake.Broadcast

	mu     sync.Mutex
	listed map[string]string
	reads  int
}

func newRegistry(t *testing.T) *registry { return &registry{t: t, listed: map[string]string{}} }

func (r *registry) list(instance, address string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.listed[instance] = address
	r.changed.Notify()
}

func (r *registry) peers() map[string]string {
	r.mu.Lock()
	defer r.mu.Unlock()
	return maps.Clone(r.listed)
}

func (r *registry) read(context.Context) (map[string]string, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.reads++
	return maps.Clone(r.listed), nil
}

func (r *registry) readCount() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.reads
}

func (r *registry) agent(instance, sponsor, bind string) *Gossip {
	r.t.Helper()
	g, err := Start(r.t.Context(), Config{
		Cluster: "default", Instance: instance, Bind: bind, AdvertiseHost: "127.0.0.1", Sponsor: sponsor, Rosters: []Roster{r.read}, Log: testkit.Quiet,
	})
	testkit.OK(r.t, err)
	r.t.Cleanup(g.Close)
	r.list(instance, g.Address())
	return g
}

func (r *registry) leader(instance string) *Gossip {
	r.t.Helper()
	g := r.agent(instance, "", transport.FreeLoopback)
	var connecting sync.WaitGroup
	r.t.Cleanup(connecting.Wait)
	connecting.Go(func() { g.Connect(r.t.Context(), &r.changed, r.peers) })
	return g
}

// release1 starts a member as release 1 does: it names no sponsor, and lets anyone in.
func (r *registry) release1(instance string) *memberlist.Memberlist {
	r.t.Helper()
	c := memberlist.DefaultLANConfig()
	c.Name, c.Label, c.LogOutput = instance, "default", io.Discard
	c.BindAddr, c.AdvertiseAddr, c.BindPort = "127.0.0.1", "127.0.0.1", 0
	list, err := memberlist.Create(c)
	testkit.OK(r.t, err)
	r.t.Cleanup(func() { _ = list.Shutdown() })
	r.list(instance, net.JoinHostPort("127.0.0.1", strconv.Itoa(c.BindPort)))
	return list
}

func membersOf(g *Gossip) string {
	g.mu.Lock()
	defer g.mu.Unlock()
	return fmt.Sprint(slices.Sorted(maps.Keys(g.alive)))
}

func awaitMembers(t *testing.T, want string, of ...*Gossip) {
	t.Helper()
	for _, g := range of {
		testkit.Eventually(t, func() error { return testkit.Same("the members that "+g.door.self+" has", membersOf(g), want) })
	}
}

// awaitUnlisted waits until g has heard of the instance, and found that etcd lacks it.
func awaitUnlisted(t *testing.T, g *Gossip, instance string) {
	t.Helper()
	testkit.Eventually(t, func() error {
		g.door.mu.Lock()
		defer g.door.mu.Unlock()
		a := g.door.applicants[instance]
		return testkit.Same(instance+" has been looked up", a != nil && !a.unlistedAt.IsZero(), true)
	})
}

func TestClustersOfOneNameStayApartWhenAnAddressIsReused(t *testing.T) {
	t.Parallel()
	a, b := newRegistry(t), newRegistry(t)
	leaderA, leaderB := a.leader("a"), b.leader("b")
	stays, dies := a.agent("a1", "a", transport.FreeLoopback), a.agent("a2", "a", transport.FreeLoopback)
	awaitMembers(t, "[a a1 a2]", leaderA, stays)
	dies.Close()
	heir := b.agent("b1", "b", dies.Address())

	// The first cluster lists the address still, so its leader joins what is there now.
	awaitUnlisted(t, heir, "a")
	awaitUnlisted(t, leaderA, "b1")
	awaitMembers(t, "[a a1]", leaderA, stays)
	awaitMembers(t, "[b b1]", leaderB, heir)
}

func TestRelease1IsLetInOnlyIfItIsOfThisCluster(t *testing.T) {
	t.Parallel()
	ours, theirs := newRegistry(t), newRegistry(t)
	leader, agent := ours.leader("a"), ours.agent("a1", "a", transport.FreeLoopback)
	old, foreign := ours.release1("a2"), theirs.release1("b1")
	awaitMembers(t, "[a a1 a2]", leader, agent)
	testkit.Eventually(t, func() error { return testkit.Same("the members that release 1 has", old.NumMembers(), 3) })

	_, err := foreign.Join([]string{agent.Address()})
	testkit.OK(t, err)
	awaitUnlisted(t, agent, "b1")
	awaitMembers(t, "[a a1 a2]", leader, agent)
}

func TestMembersOfOneSponsorAreNotLookedUp(t *testing.T) {
	t.Parallel()
	r := newRegistry(t)
	members := []*Gossip{r.leader("a"), r.agent("a1", "a", transport.FreeLoopback), r.agent("a2", "a", transport.FreeLoopback)}
	awaitMembers(t, "[a a1 a2]", members...)
	testkit.Equal(t, "the reads of etcd", r.readCount(), 0)

	// One that starts while etcd is empty, or after the sponsor has gone, has another.
	members = append(members, r.agent("a3", "", transport.FreeLoopback))
	awaitMembers(t, "[a a1 a2 a3]", members...)
}

func TestAStrangerIsLookedUpSeldomAndAMemberOnceEtcdHasIt(t *testing.T) {
	testkit.Bubble(t, func(t *testing.T) {
		r, d := newRegistry(t), newDoor("self", "self")
		late := &memberlist.Node{Name: "late", Meta: []byte("its leader")}
		knock := func(read Roster) (admitted bool) {
			_ = d.NotifyAlive(late)
			_, _ = d.lookUp(t.Context(), []Roster{read})
			return d.NotifyAlive(late) == nil
		}
		testkit.Equal(t, "let in while etcd is down", knock(func(context.Context) (map[string]string, error) { return nil, errors.New("down") }), false)
		for range 100 {
			testkit.Equal(t, "let in while unlisted", knock(r.read), false)
		}
		testkit.Equal(t, "the reads of etcd", r.readCount(), 1)
		r.list("late", "")
		time.Sleep(strangerFor + time.Second)
		testkit.Equal(t, "let in once listed", knock(r.read), true)

		for i := range 2 * maxApplicants {
			_ = d.NotifyAlive(&memberlist.Node{Name: strconv.Itoa(i)})
		}
		testkit.Equal(t, "the applicants kept", len(d.applicants), maxApplicants)
	})
}
