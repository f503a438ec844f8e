package store

import (
	"context"
	"fmt"
	"strings"
)

// RequireOfMembers returns a *feature.MissingError if a registered leader or agent
// lacks one of the features. It reads etcd afresh, unless none is needed.
func (s *Store) RequireOfMembers(ctx context.Context, needed ...string) error {
	if len(needed) == 0 {
		return nil
	}
	for _, members := range []struct{ role, dir string }{{"leader", leadersDir}, {"agent", nodesDir}} {
		pairs, err := s.kv.list(ctx, s.span(members.dir))
		if err != nil {
			return fmt.Errorf("cannot read from etcd what the members understand: %w", err)
		}
		for _, p := range pairs {
			var member Process
			if decode(p.value, &member) != nil {
				continue // It is junk, or of a later format and so of a later release.
			}
			name := strings.TrimPrefix(p.key, s.prefix+members.dir)
			if err := member.Understands.Require(members.role+" "+name, needed...); err != nil {
				return err
			}
		}
	}
	return nil
}
