// Package feature is how the members of a cluster say what they understand, so that
// none is given a policy or a message that it would misread.
//
// A feature is anything that release 1 lacks: a message, or a word of the policy.
// Each member lists its features in its key in etcd, and a leader also when it opens
// a session. Release 1 lists none. Whoever is about to use a feature calls
// [Set.Require] for each member that would have to read it.
//
// To add a feature, add its name to [Own]. A name is never removed or reused.
// The package may import only pkg/policy.
package feature

import (
	"fmt"
	"slices"
	"strings"
)

// The features of the protocol between leaders.
const (
	// Seal is the mark on a ticket that has ended but still counts.
	Seal = "seal"
	// ShortPages is a page of tickets that is cut short by its bytes. A leader that
	// merged it as a whole one would skip tickets.
	ShortPages = "short_pages"
	// Tally is the key by which an arbiter learns that etcd has lost tickets.
	Tally = "tally"
)

// Set is the names of some features.
type Set []string

// Own returns the features of this release.
func Own() Set { return Set{Seal, ShortPages, Tally} }

// Has reports whether the feature is in the set.
func (s Set) Has(name string) bool { return slices.Contains(s, name) }

// Require returns an error if the member whose set this is lacks a needed feature.
// member is its role and name, such as "leader l0".
func (s Set) Require(member string, needed ...string) error {
	missing := slices.DeleteFunc(slices.Clone(needed), s.Has)
	if len(missing) == 0 {
		return nil
	}
	return &MissingError{Member: member, Features: missing}
}

// MissingError says that a member is too old for something.
type MissingError struct {
	Member   string
	Features Set
}

func (e *MissingError) Error() string {
	return fmt.Sprintf("%s is of a release that does not understand %s: upgrade it first", e.Member, strings.Join(e.Features, ", "))
}
