// Package auth decides who is calling, and whether they may.
//
// There are two kinds of caller. The cluster's own processes prove themselves with
// the cluster secret, and under TLS with a certificate too. API callers have a
// token, which gives them a role. No error or log line of this package has a
// secret in it.
package auth

import (
	"context"
	"fmt"

	"github.com/slotd/slotd/internal/intake"
)

// Role is what a caller may do.
type Role string

// The roles.
const (
	// Read sees everything and changes nothing.
	Read Role = "read"
	// Client takes, renews and ends tickets.
	Client Role = "client"
	// Admin may also change the policy and drain nodes.
	Admin Role = "admin"
	// node is a process of the cluster.
	node Role = "node"
)

// Identity is a caller.
type Identity struct {
	// Name is that of its token or certificate, or empty.
	Name string
	Role Role
	// Org and User, if set, confine a client to those tickets.
	Org, User string
	// From is its network address.
	From string
}

// Bound reports whether the caller is confined to some tickets.
func (i Identity) Bound() bool { return i.Org != "" || i.User != "" }

// Owns reports whether a ticket of that organization and user is the caller's.
func (i Identity) Owns(org, user string) bool {
	return (i.Org == "" || i.Org == org) && (i.User == "" || i.User == user)
}

// Waiter returns who waits, when the caller does so for a ticket of that organization and user.
func (i Identity) Waiter(org, user string) intake.Owner {
	owner := intake.Owner{Org: org, User: user}
	if i.Bound() {
		owner.Token = i.Name
	}
	return owner
}

// Author names the caller for a record. claimed is who it says it is, which only
// stands alone where there are no credentials to go by.
func (i Identity) Author(claimed string) string {
	switch {
	case i.Name == "" && claimed == "":
		return i.From
	case i.Name == "":
		return claimed
	case claimed == "" || claimed == i.Name:
		return i.Name
	}
	return fmt.Sprintf("%s (for %s)", i.Name, claimed)
}

type identityKey struct{}

func (i Identity) into(ctx context.Context) context.Context {
	return context.WithValue(ctx, identityKey{}, i)
}

// From returns the caller of a request that a Guard has let through.
func From(ctx context.Context) Identity {
	i, _ := ctx.Value(identityKey{}).(Identity)
	return i
}
