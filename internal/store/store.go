package store

import (
	"context"
	"log/slog"
	"maps"
	"slices"

	"github.com/slotd/slotd/internal/text"
)

// Store is the keys of one cluster.
type Store struct {
	kv     kv
	prefix string
	log    *slog.Logger
}

const (
	nodesDir       = "nodes/"
	leadersDir     = "leaders/"
	ticketsDir     = "tickets/"
	journalDir     = "journal/"
	arbiterKey     = "arbiter"
	rateLimitedKey = "rate-limited"
)

// Open connects to etcd, and fails within seconds if it does not answer.
func Open(ctx context.Context, access Access, cluster string, log *slog.Logger) (*Store, error) {
	s, err := newStore(nil, cluster, log)
	if err != nil {
		return nil, err
	}
	s.kv, err = dialEtcd(ctx, access, s.prefix+arbiterKey, log)
	if err != nil {
		return nil, err
	}
	return s, nil
}

// Open returns a store that keeps the cluster in m.
func (m *Memory) Open(cluster string, log *slog.Logger) (*Store, error) {
	return newStore(m, cluster, log)
}

func newStore(backend kv, cluster string, log *slog.Logger) (*Store, error) {
	if err := text.CheckName("the cluster name", cluster); err != nil {
		return nil, err
	}
	return &Store{kv: backend, prefix: "/slotd/" + cluster + "/", log: log}, nil
}

// Close lets go of etcd. End all registrations and terms first.
func (s *Store) Close() { s.kv.close() }

func (s *Store) span(relative string) span { return span(s.prefix + relative) }

// FollowNodes calls apply with all agents, by name, now and after each change,
// until ctx ends.
func (s *Store) FollowNodes(ctx context.Context, apply func([]Node)) {
	follow(ctx, s, nodesDir, func(n *Node, p pair) bool { return p.key == s.prefix+nodesDir+n.Name }, apply)
}

// FollowLeaders is FollowNodes for leaders.
func (s *Store) FollowLeaders(ctx context.Context, apply func([]Leader)) {
	follow(ctx, s, leadersDir, nil, apply)
}

// FollowArbiter calls apply with the arbiter, or the zero value while there is
// none, until ctx ends.
func (s *Store) FollowArbiter(ctx context.Context, apply func(Arbiter)) {
	setTerm := func(a *Arbiter, p pair) bool { a.Term = p.created; return true }
	follow(ctx, s, arbiterKey, setTerm, func(found []Arbiter) { apply(append(found, Arbiter{})[0]) })
}

// Leaders reads the leaders afresh, for when a follower may be behind.
func (s *Store) Leaders(ctx context.Context) ([]Leader, error) {
	pairs, err := s.kv.list(ctx, s.span(leadersDir))
	var leaders []Leader
	for _, p := range pairs {
		if l := (Leader{}); decode(p.value, &l) == nil {
			leaders = append(leaders, l)
		}
	}
	return leaders, err
}

// follow keeps the decoded records of a span and passes them on in key order.
// accept, if given, completes a record from its pair or turns it down.
func follow[T any, P interface {
	*T
	record
}](ctx context.Context, s *Store, relative string, accept func(P, pair) bool, apply func([]T)) {
	records := map[string]T{}
	s.kv.follow(ctx, s.span(relative), func(changes []pair, reset bool) {
		if reset {
			clear(records)
		}
		for _, p := range changes {
			if delete(records, p.key); p.created == 0 {
				continue
			}
			var r T
			if err := decode(p.value, P(&r)); err != nil {
				s.log.Warn("ignoring a key in etcd", "key", p.key, "error", err)
			} else if accept == nil || accept(&r, p) {
				records[p.key] = r
			}
		}
		sorted := make([]T, 0, len(records))
		for _, key := range slices.Sorted(maps.Keys(records)) {
			sorted = append(sorted, records[key])
		}
		apply(sorted)
	})
}
