package store

import (
	"maps"
	"strings"
)

// These do to a Memory what an operator can do to etcd.

// Erase deletes the keys with a prefix, as "etcdctl del --prefix" would.
func (m *Memory) Erase(prefix string) {
	m.locked(func() {
		for key := range m.entries {
			if strings.HasPrefix(key, prefix) {
				m.apply(write{key: key})
			}
		}
	})
}

// Snapshot returns a function that puts the keys back as they are now, but for those
// under a lease, which would expire soon after a restore.
func (m *Memory) Snapshot() (restore func()) {
	var saved map[string]pair
	m.locked(func() { saved = maps.Clone(m.entries) })
	return func() {
		m.locked(func() {
			for key := range m.entries {
				m.apply(write{key: key})
			}
			for key, p := range saved {
				if p.lease == 0 {
					m.apply(write{key: key, value: p.value})
				}
			}
		})
	}
}
