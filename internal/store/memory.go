package store

import (
	"context"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/slotd/slotd/internal/wake"
)

// Memory stands in for etcd among the leaders and agents of one process. Its
// leases end only when revoked. The zero value is empty and ready for use.
type Memory struct {
	mu        sync.Mutex
	revision  int64
	entries   map[string]pair
	followers map[*follower]bool
}

type follower struct {
	span    span
	changed wake.Signal
}

func (s span) contains(key string) bool {
	return key == string(s) || strings.HasSuffix(string(s), "/") && strings.HasPrefix(key, string(s))
}

func (m *Memory) list(_ context.Context, s span) ([]pair, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	var pairs []pair
	for _, key := range slices.Sorted(maps.Keys(m.entries)) {
		if s.contains(key) {
			pairs = append(pairs, m.entries[key])
		}
	}
	return pairs, nil
}

func (m *Memory) follow(ctx context.Context, s span, apply func([]pair, bool)) {
	f := &follower{s, wake.NewSignal()}
	m.locked(func() { m.followers[f] = true })
	defer m.locked(func() { delete(m.followers, f) })
	for {
		pairs, _ := m.list(ctx, s)
		apply(pairs, true)
		select {
		case <-f.changed:
		case <-ctx.Done():
			return
		}
	}
}

func (m *Memory) txn(_ context.Context, g guard, writes ...write) (result outcome, _ error) {
	m.locked(func() {
		result.found = m.entries[g.key]
		if g.holds(result.found) {
			m.apply(writes...)
			result = outcome{applied: true, revision: m.revision}
		}
	})
	return result, nil
}

func (g guard) holds(found pair) bool {
	revision := found.created
	if g.modified {
		revision = found.modified
	}
	return revision == g.revision && (g.lease == 0 || g.lease == found.lease)
}

func (m *Memory) put(_ context.Context, key string, value []byte) error {
	m.locked(func() { m.apply(write{key: key, value: value}) })
	return nil
}

func (m *Memory) lease(context.Context, time.Duration) (l lease, _ error) {
	m.locked(func() {
		m.revision++
		l.id = m.revision
	})
	l.revoke = func() {
		m.locked(func() {
			for key, e := range m.entries {
				if e.lease == l.id {
					m.apply(write{key: key})
				}
			}
		})
	}
	return l, nil
}

func (m *Memory) count(ctx context.Context, s span) (int, error) {
	pairs, err := m.list(ctx, s)
	return len(pairs), err
}

func (m *Memory) interruption() <-chan struct{} { return nil }

func (m *Memory) close() {}

func (m *Memory) locked(do func()) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.entries == nil {
		m.entries, m.followers = map[string]pair{}, map[*follower]bool{}
	}
	do()
}

func (m *Memory) apply(writes ...write) {
	m.revision++
	for _, w := range writes {
		created := m.entries[w.key].created
		if created == 0 {
			created = m.revision
		}
		if w.value == nil {
			delete(m.entries, w.key)
		} else {
			m.entries[w.key] = pair{w.key, w.value, created, m.revision, w.lease}
		}
		for f := range m.followers {
			if f.span.contains(w.key) {
				f.changed.Raise()
			}
		}
	}
}
