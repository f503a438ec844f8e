package intake

import "sync"

const (
	// An owner holds at most ownerFactor times what is left free. So the first to come
	// can take 7/8 of a room, the second 7/8 of the rest, and so on.
	ownerFactor = 7
	// tenantFactor does the same for all the users of one tenant, who may make them up.
	tenantFactor = 15
	// minPlaceBytes is the least that a waiter counts for, which bounds their number.
	minPlaceBytes = 1 << 10
)

// Owner is whom a call waits for.
type Owner struct {
	// Token names the token if that is bound to an organization or a user.
	Token     string
	Org, User string
}

// share is one scarce thing of a room.
type share struct {
	size, used int
	byOwner    map[Owner]int
	byToken    map[string]int
}

func newShare(size int) share {
	return share{size: size, byOwner: map[Owner]int{}, byToken: map[string]int{}}
}

func (s *share) allows(owner Owner, amount int) bool {
	left := s.size - s.used - amount
	fair := func(held, factor int) bool { return held == 0 || held+amount <= factor*left }
	return left >= 0 && fair(s.byOwner[owner], ownerFactor) && fair(s.byToken[owner.Token], tenantFactor)
}

// add takes a negative amount to give back.
func (s *share) add(owner Owner, amount int) {
	s.used += amount
	count(s.byOwner, owner, amount)
	if owner.Token != "" {
		count(s.byToken, owner.Token, amount)
	}
}

func count[K comparable](counts map[K]int, key K, amount int) {
	if sum := counts[key] + amount; sum != 0 {
		counts[key] = sum
	} else {
		delete(counts, key)
	}
}

// room has the places of a listener's waiters. A place costs the bytes of its request,
// and a connection unless another waiter is on that already, as over gRPC.
type room struct {
	mu           sync.Mutex
	conns, bytes share
	occupied     map[*Conn]occupancy
}

// occupancy is a connection's waiters. It counts for the owner of the first.
type occupancy struct {
	owner   Owner
	waiters int
}

func newRoom(conns, bytes int) *room {
	return &room{conns: newShare(conns), bytes: newShare(bytes), occupied: map[*Conn]occupancy{}}
}

func (r *room) enter(conn *Conn, owner Owner, bytes int) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	on, shared := r.occupied[conn]
	if !r.bytes.allows(owner, bytes) || (!shared && !r.conns.allows(owner, 1)) {
		return false
	}
	if !shared {
		on.owner = owner
		r.conns.add(owner, 1)
	}
	on.waiters++
	r.occupied[conn] = on
	r.bytes.add(owner, bytes)
	return true
}

func (r *room) leave(conn *Conn, owner Owner, bytes int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.bytes.add(owner, -bytes)
	on := r.occupied[conn]
	on.waiters--
	if on.waiters > 0 {
		r.occupied[conn] = on
		return
	}
	delete(r.occupied, conn)
	r.conns.add(on.owner, -1)
}
