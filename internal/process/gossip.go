package process

import (
	"context"
	"net"

	"github.com/slotd/slotd/internal/membership"
)

// join starts gossip and connects to etcd.
func (p *Process) join(ctx context.Context, cfg Config) error {
	if err := p.startGossip(ctx, cfg); err != nil {
		return err
	}
	return p.openEtcd(ctx, cfg)
}

func (p *Process) startGossip(ctx context.Context, cfg Config) (err error) {
	if cfg.Gossip == Off {
		return nil
	}
	if cfg.Gossip == "" {
		listenHost, _, _ := net.SplitHostPort(cfg.Listen)
		cfg.Gossip = net.JoinHostPort(listenHost, "0")
	}
	if err := p.Guard.CheckListener("gossip", cfg.Gossip, false); err != nil {
		return err
	}
	host, _, _ := net.SplitHostPort(p.Self.Address)
	gossipHost, _, _ := net.SplitHostPort(reachedAt(cfg.Gossip, host))
	p.Gossip, err = membership.Start(ctx, membership.Config{
		Cluster: p.Cluster, Instance: p.Self.Instance, Bind: cfg.Gossip, AdvertiseHost: gossipHost, Keys: p.Guard.GossipKeys(), Log: p.Log,
	})
	if err == nil {
		p.Self.Gossip = p.Gossip.Address()
	}
	return err
}
