package intake

import (
	"strconv"
	"testing"

	"github.com/slotd/slotd/internal/testkit"
)

// fill returns how many places it could take, each on the connection and for the owner given.
func fill(r *room, next func(i int) (*Conn, Owner)) int {
	for i := 0; ; i++ {
		if conn, owner := next(i); !r.enter(conn, owner, minPlaceBytes) {
			return i
		}
	}
}

func TestEachOwnerLeavesPlacesForTheNext(t *testing.T) {
	r := newRoom(800, 1<<30)
	for user, want := range []int{700, 87, 11, 1, 1, 0} {
		testkit.Equal(t, "the places", fill(r, func(int) (*Conn, Owner) { return &Conn{}, Owner{User: strconv.Itoa(user)} }), want)
	}
}

func TestABoundTokenGainsLittleByMakingUpUsers(t *testing.T) {
	r := newRoom(800, 1<<30)
	testkit.Equal(t, "the places", fill(r, func(i int) (*Conn, Owner) { return &Conn{}, Owner{Token: "acme", User: strconv.Itoa(i)} }), 750)
}

func TestWaitersOnOneConnectionAreBoundedByBytes(t *testing.T) {
	r, conn := newRoom(1, 800*minPlaceBytes), &Conn{}
	places := fill(r, func(int) (*Conn, Owner) { return conn, Owner{} })
	testkit.Equal(t, "the places", places, 700)
	for range places {
		r.leave(conn, Owner{}, minPlaceBytes)
	}
	testkit.Equal(t, "what is left", r.conns.used+r.bytes.used+len(r.occupied)+len(r.conns.byOwner)+len(r.bytes.byOwner), 0)
}
