package store

import (
	"context"
	"strings"
)

// writeOffDir is where an operator puts a key, named for a leader's instance, to say
// that the leader and all its queries have stopped.
const writeOffDir = "write-off/"

// WriteOffPrefix returns what such a key begins with.
func (s *Store) WriteOffPrefix() string { return s.prefix + writeOffDir }

// TakeWriteOffs deletes some of those keys, and returns the instances that they name.
func (t *Term) TakeWriteOffs(ctx context.Context) (instances []string, _ error) {
	found, err := t.store.kv.list(ctx, t.store.span(writeOffDir))
	if err != nil || len(found) == 0 {
		return nil, err
	}
	var deletions []write
	for _, p := range found[:min(len(found), maxTxnWrites)] {
		instances = append(instances, strings.TrimPrefix(p.key, t.store.WriteOffPrefix()))
		deletions = append(deletions, write{key: p.key})
	}
	return instances, t.write(ctx, deletions)
}
