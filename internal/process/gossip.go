package process

import (
	"context"
	"net"
	"slices"

	"github.com/slotd/slotd/internal/membership"
	"github.com/slotd/slotd/internal/store"
)

// join connects to etcd and starts gossip.
func (p *Process) join(ctx context.Context, cfg Config) error {
	if cfg.Gossip == Off {
		return p.openEtcd(ctx, cfg)
	}
	if cfg.Gossip == "" {
		listenHost, _, _ := net.SplitHostPort(cfg.Listen)
		cfg.Gossip = net.JoinHostPort(listenHost, "0")
	}
	if err := p.Guard.CheckListener("gossip", cfg.Gossip, false); err != nil {
		return err
	}
	if err := p.openEtcd(ctx, cfg); err != nil {
		return err
	}
	return p.startGossip(ctx, cfg.Gossip)
}

func (p *Process) startGossip(ctx context.Context, bind string) (err error) {
	host, _, _ := net.SplitHostPort(p.Self.Address)
	gossipHost, _, _ := net.SplitHostPort(reachedAt(bind, host))
	p.Gossip, err = membership.Start(ctx, membership.Config{
		Cluster: p.Cluster, Instance: p.Self.Instance, Bind: bind, AdvertiseHost: gossipHost, Keys: p.Guard.GossipKeys(), Log: p.Log,
		Sponsor: p.oldestLeader(ctx), Rosters: []membership.Roster{p.leaderRoster, p.nodeRoster},
	})
	if err == nil {
		p.Self.Gossip = p.Gossip.Address()
	}
	return err
}

// oldestLeader returns the instance of the leader that the most members have seen, or "".
func (p *Process) oldestLeader(ctx context.Context) string {
	leaders, _ := p.Store.Leaders(ctx) // Gossip can do without. The registration reports the error.
	if len(leaders) == 0 {
		return ""
	}
	return slices.MinFunc(leaders, func(a, b store.Leader) int { return a.StartedAt.Compare(b.StartedAt) }).Instance
}

func (p *Process) leaderRoster(ctx context.Context) (map[string]string, error) {
	leaders, err := p.Store.Leaders(ctx)
	roster := map[string]string{}
	for _, l := range leaders {
		roster[l.Instance] = l.Gossip
	}
	return roster, err
}

// nodeRoster follows the nodes only up to their first listing.
func (p *Process) nodeRoster(ctx context.Context) (roster map[string]string, _ error) {
	following, stop := context.WithCancel(ctx)
	defer stop()
	p.Store.FollowNodes(following, func(nodes []store.Node) {
		roster = map[string]string{}
		for _, n := range nodes {
			roster[n.Instance] = n.Gossip
		}
		stop()
	})
	if roster == nil {
		return nil, ctx.Err()
	}
	return roster, nil
}
