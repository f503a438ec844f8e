package membership

import (
	"context"
	"errors"
	"maps"
	"sync"
	"time"

	"github.com/hashicorp/memberlist"

	"github.com/slotd/slotd/internal/wake"
)

const (
	// lookupPause is the least time between two readings of the rosters.
	lookupPause = time.Second
	lookupWait  = 5 * time.Second
	// strangerFor is how long a name that etcd lacked is not looked up again.
	strangerFor = 30 * time.Second
	// maxApplicants and maxNameBytes bound what another cluster can make a member keep.
	maxApplicants, maxNameBytes = 4096, 64
	// maxKnown is far above the instances of any one time. Past it, those of the past are forgotten.
	maxKnown = 1 << 15
)

var errNotListed = errors.New("this cluster's etcd is not known to list it")

// Roster reads from etcd the gossip addresses of some processes, by instance.
type Roster func(context.Context) (map[string]string, error)

// door lets in only the processes of this cluster. Neither the label nor the keys can tell
// them: two clusters may have one name, and one secret or none. What they cannot share
// is their etcd, so a member is whoever that lists.
//
// If every agent followed that list, etcd's load would grow with the square of the
// cluster. So each member names a sponsor, a leader that its etcd listed when it started,
// and those with the sponsor of a known member are let in unread. Any other, such as one
// of release 1, which names none, is looked up once. Nothing is stored for this, so etcd
// can be emptied or restored.
type door struct {
	self, sponsor string
	knocked       wake.Signal

	mu sync.Mutex
	// known is instances that etcd has listed: those of members, and of their sponsors.
	known      map[string]bool
	applicants map[string]*applicant // by instance
}

// applicant is a process that has been turned away.
type applicant struct {
	sponsor, address string
	// unlistedAt is when etcd was found to lack it. It is zero until then.
	unlistedAt time.Time
}

func newDoor(self, sponsor string) *door {
	d := &door{self: self, sponsor: sponsor, knocked: wake.NewSignal(), applicants: map[string]*applicant{}}
	d.forgetLocked()
	return d
}

func (d *door) forgetLocked() { d.known = map[string]bool{d.self: true, d.sponsor: true} }

// NotifyAlive implements memberlist.AliveDelegate. Every way of becoming a member passes
// it: a join, the periodic exchange of state, and a rumour sent to a reused address.
func (d *door) NotifyAlive(n *memberlist.Node) error {
	if len(n.Name) > maxNameBytes || len(n.Meta) > maxNameBytes {
		return errNotListed
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.admitLocked(n.Name, string(n.Meta)) {
		return nil
	}
	earlier := d.applicants[n.Name]
	if (earlier == nil && len(d.applicants) < maxApplicants) || (earlier != nil && earlier.isStale()) {
		d.applicants[n.Name] = &applicant{sponsor: string(n.Meta), address: n.Address()}
	}
	d.knocked.Raise()
	return errNotListed
}

func (a *applicant) isStale() bool {
	return !a.unlistedAt.IsZero() && time.Since(a.unlistedAt) > strangerFor
}

func (d *door) admitLocked(instance, sponsor string) bool {
	if sponsor == "" {
		return d.known[instance]
	}
	if d.known[instance] {
		d.known[sponsor] = true
	}
	return d.known[sponsor]
}

// learn takes note of processes that etcd lists.
func (d *door) learn(listed map[string]string) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if len(d.known) > maxKnown {
		d.forgetLocked()
	}
	for instance := range listed {
		d.known[instance] = true
	}
}

// waiting returns the applicants that have yet to be looked up.
func (d *door) waiting() map[string]*applicant {
	d.mu.Lock()
	defer d.mu.Unlock()
	maps.DeleteFunc(d.applicants, func(_ string, a *applicant) bool { return a.isStale() })
	waiting := maps.Clone(d.applicants)
	maps.DeleteFunc(waiting, func(_ string, a *applicant) bool { return !a.unlistedAt.IsZero() })
	return waiting
}

// lookUp reads rosters until all who wait are found, and returns the addresses of those
// that were. After an error the rest still wait.
func (d *door) lookUp(ctx context.Context, rosters []Roster) (found []string, _ error) {
	ctx, cancel := context.WithTimeout(ctx, lookupWait)
	defer cancel()
	waiting := d.waiting()
	for _, read := range rosters {
		if len(waiting) == 0 {
			break
		}
		listed, err := read(ctx)
		if err != nil {
			return found, err
		}
		d.learn(listed)
		found = append(found, d.takeAdmitted(waiting)...)
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, a := range waiting {
		a.unlistedAt = time.Now()
	}
	return found, nil
}

// takeAdmitted takes those out of waiting that would be let in now, and returns their addresses.
func (d *door) takeAdmitted(waiting map[string]*applicant) (addresses []string) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for instance, a := range waiting {
		if d.admitLocked(instance, a.sponsor) {
			addresses = append(addresses, a.address)
			delete(waiting, instance)
			delete(d.applicants, instance)
		}
	}
	return addresses
}

// sponsorship is the memberlist.Delegate that names a member's sponsor, and does nothing else.
type sponsorship string

func (s sponsorship) NodeMeta(int) []byte           { return []byte(s) }
func (sponsorship) NotifyMsg([]byte)                {}
func (sponsorship) GetBroadcasts(int, int) [][]byte { return nil }
func (sponsorship) LocalState(bool) []byte          { return nil }
func (sponsorship) MergeRemoteState([]byte, bool)   {}
