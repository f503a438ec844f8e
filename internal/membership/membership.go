// Package membership runs memberlist, to learn of a dead process sooner than
// its etcd lease can tell.
//
// Gossip only steers the selection of nodes; no limit rests on it. Leaders find
// their peers in etcd and join them, so there is no join list, and a split
// heals. With UDP blocked, memberlist's probes fall back to TCP. Only processes that
// the cluster's own etcd has listed become members.
package membership

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"maps"
	"net"
	"strconv"
	"sync"
	"time"

	"github.com/hashicorp/memberlist"

	"github.com/slotd/slotd/internal/transport"
	"github.com/slotd/slotd/internal/wake"
)

const (
	rejoinEvery = 2 * time.Second
	// doubtFor is how long gossip is believed. It is longer than a lease, so a
	// process that etcd still lists by then is alive, and only gossip is cut.
	doubtFor = 8 * time.Second
)

// Config sets up one member.
type Config struct {
	Cluster string
	// Instance names the process. memberlist ignores a known name at a new
	// address, so the name must not survive a restart.
	Instance string
	// Bind is HOST:PORT. AdvertiseHost is where others reach that port.
	Bind, AdvertiseHost string
	// Keys encrypt it. The first is used, and all are accepted.
	Keys [][]byte
	// Sponsor is the instance of a leader that etcd lists, if it lists any. The more
	// members have the same, the less often Rosters are read.
	Sponsor string
	// Rosters together have all the processes that etcd lists. Put the short ones first.
	Rosters []Roster
	Log     *slog.Logger
}

// Gossip is a process's membership.
type Gossip struct {
	list    *memberlist.Memberlist
	address string
	log     *slog.Logger
	door    *door
	stop    context.CancelFunc
	running sync.WaitGroup
	// Changed is notified when the answer of Suspect may differ.
	Changed wake.Broadcast

	mu    sync.Mutex
	alive map[string]bool
	dead  map[string]time.Time
}

// Start begins to listen. The member is alone until someone joins it.
func Start(ctx context.Context, cfg Config) (*Gossip, error) {
	if err := transport.CheckAddress(cfg.Bind); err != nil {
		return nil, fmt.Errorf("the gossip address %q is not allowed: %w", cfg.Bind, err)
	}
	sponsor := cmp.Or(cfg.Sponsor, cfg.Instance)
	g := &Gossip{log: cfg.Log, door: newDoor(cfg.Instance, sponsor), alive: map[string]bool{}, dead: map[string]time.Time{}}
	host, port, _ := net.SplitHostPort(cfg.Bind)
	c := memberlist.DefaultLANConfig()
	c.Name, c.Label, c.Events = cfg.Instance, cfg.Cluster, events{g}
	c.Alive = g.door
	c.Delegate = sponsorship(sponsor)
	c.Logger = slog.NewLogLogger(cfg.Log.Handler(), slog.LevelDebug)
	c.ProbeInterval, c.ProbeTimeout, c.TCPTimeout = 500*time.Millisecond, 200*time.Millisecond, 2*time.Second
	c.EnableCompression = false        // On packets this small it is much of an idle agent's CPU, and saves nothing.
	c.GossipInterval = c.ProbeInterval // So that an idle agent wakes once for both. News also rides on probes.
	c.SuspicionMult, c.SuspicionMaxTimeoutMult = 4, 2
	c.BindPort, _ = strconv.Atoi(port)
	c.AdvertisePort = c.BindPort
	var err error
	if len(cfg.Keys) > 0 {
		if c.Keyring, err = memberlist.NewKeyring(cfg.Keys, cfg.Keys[0]); err != nil {
			return nil, err
		}
	}
	if c.BindAddr, err = resolve(ctx, host); err != nil {
		return nil, err
	}
	if c.AdvertiseAddr, err = resolve(ctx, cfg.AdvertiseHost); err != nil {
		return nil, err
	}
	if g.list, err = memberlist.Create(c); err != nil {
		return nil, fmt.Errorf("cannot listen on the gossip address %s (port 0 picks a free one): %w", cfg.Bind, err)
	}
	g.address = net.JoinHostPort(c.AdvertiseAddr, strconv.Itoa(c.AdvertisePort))
	life, stop := context.WithCancel(context.WithoutCancel(ctx))
	g.stop = stop
	g.running.Go(func() { g.answerDoor(life, cfg.Rosters) })
	return g, nil
}

// answerDoor looks up those who were turned away, until ctx ends.
func (g *Gossip) answerDoor(ctx context.Context, rosters []Roster) {
	for more := true; more; more = wake.Sleep(ctx, lookupPause) {
		select {
		case <-g.door.knocked:
		case <-ctx.Done():
			return
		}
		found, err := g.door.lookUp(ctx, rosters)
		if err != nil {
			g.log.Debug("cannot look up a peer of gossip", "error", err)
			g.door.knocked.Raise()
		}
		// What was said of them has been dropped, so one is asked for all that it knows. If they
		// are few among many, the periodic exchange will do: every member would ask the same one.
		const few = 32
		if len(found) > 0 && few*len(found) >= g.Alive() {
			g.join(found[0])
		}
	}
}

func (g *Gossip) join(address string) {
	if _, err := g.list.Join([]string{address}); err != nil {
		g.log.Debug("cannot join a peer's gossip", "address", address, "error", err)
	}
}

// resolve returns an IP address, which is all that memberlist takes.
func resolve(ctx context.Context, host string) (string, error) {
	if host == "" {
		return "0.0.0.0", nil
	}
	ips, err := net.DefaultResolver.LookupIP(ctx, "ip", host)
	if err != nil {
		return "", fmt.Errorf("cannot resolve the gossip host: %w", err)
	}
	for _, ip := range ips {
		if ip.To4() != nil {
			return ip.String(), nil
		}
	}
	return ips[0].String(), nil
}

// Address returns where others join this member.
func (g *Gossip) Address() string { return g.address }

// Alive returns the number of live members, this one included.
func (g *Gossip) Alive() int {
	g.mu.Lock()
	defer g.mu.Unlock()
	return len(g.alive)
}

// Suspect reports whether gossip has lately found the instance dead.
func (g *Gossip) Suspect(instance string) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	_, dead := g.dead[instance]
	return dead
}

// Connect keeps joining those of peers that are not members, until ctx ends.
// peers returns the gossip addresses that etcd lists, by instance, and changed tells of new ones.
func (g *Gossip) Connect(ctx context.Context, changed *wake.Broadcast, peers func() map[string]string) {
	ticker := time.NewTicker(rejoinEvery)
	defer ticker.Stop()
	for {
		next := changed.Next()
		listed := peers()
		g.door.learn(listed)
		for instance, address := range listed {
			if ctx.Err() == nil && !g.isAlive(instance) {
				g.join(address)
			}
		}
		select {
		case <-next:
		case <-ticker.C:
		case <-ctx.Done():
			return
		}
	}
}

func (g *Gossip) isAlive(instance string) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.alive[instance]
}

// Close stops gossiping. It does not wait to announce that: the end of the
// process's registration in etcd tells the leaders sooner.
func (g *Gossip) Close() {
	g.stop()
	_ = g.list.Shutdown()
	g.running.Wait()
}

// events runs under memberlist's lock, so it only takes notes.
type events struct{ *Gossip }

func (e events) NotifyJoin(n *memberlist.Node) {
	e.note(func() {
		e.alive[n.Name] = true
		delete(e.dead, n.Name)
	})
}

func (e events) NotifyLeave(n *memberlist.Node) {
	e.note(func() {
		delete(e.alive, n.Name)
		e.dead[n.Name] = time.Now()
	})
	time.AfterFunc(doubtFor, func() {
		e.note(func() {
			maps.DeleteFunc(e.dead, func(_ string, at time.Time) bool { return time.Since(at) >= doubtFor })
		})
	})
}

func (events) NotifyUpdate(*memberlist.Node) {}

func (e events) note(change func()) {
	e.mu.Lock()
	defer e.mu.Unlock()
	change()
	e.Changed.Notify()
}
