package reservation

import (
	"errors"
	"math"
	"math/rand/v2"
	"strconv"
	"testing"
	"time"
)

const (
	ttl   = 2 * time.Second
	lease = 10 * time.Second
)

func at(seconds float64) time.Time {
	return time.Unix(0, 0).Add(time.Duration(seconds * float64(time.Second)))
}

func attempt(ticket string, seq uint64) Attempt { return Attempt{ticket, "leader", seq} }

func want(t *testing.T, got, expected error) {
	t.Helper()
	if !errors.Is(got, expected) {
		t.Fatalf("got %v, want %v", got, expected)
	}
}

func wantUsed(t *testing.T, l *Ledger, now time.Time, slots int) {
	t.Helper()
	if l.Settle(now); l.Used() != slots {
		t.Fatalf("%d slots used, want %d", l.Used(), slots)
	}
}

func TestUnstartedReservationEndsWithItsTTL(t *testing.T) {
	l, a := NewLedger(Undivided(4)), attempt("a", 1)
	want(t, l.Reserve(at(0), a, Demand{Slots: 3}, ttl), nil)
	want(t, l.Reserve(at(1), a, Demand{Slots: 3}, ttl), nil)
	want(t, l.Renew(at(1), "a", lease), ErrNotHeld)
	want(t, l.Reserve(at(1.9), attempt("b", 2), Demand{Slots: 2}, ttl), ErrFull)
	want(t, l.Reserve(at(2), attempt("b", 3), Demand{Slots: 2}, ttl), nil)
	if ended := l.Settle(at(2)); len(ended) != 1 || ended[0].Attempt != a || !ended[0].Expired {
		t.Fatalf("ended: %+v", ended)
	}
	want(t, l.Start(at(2), a, lease), ErrNotHeld)
}

func TestRunningReservationEndsWithItsLease(t *testing.T) {
	l, a := NewLedger(Undivided(4)), attempt("a", 1)
	want(t, l.Reserve(at(0), a, Demand{Slots: 3}, ttl), nil)
	want(t, l.Start(at(1), a, lease), nil)
	want(t, l.Renew(at(9), "a", lease), nil)
	want(t, l.Renew(at(10), "a", time.Second), nil)
	if next, _ := l.NextDeadline(); !next.Equal(at(19)) {
		t.Fatalf("next deadline %v, want 19 s", next)
	}
	wantUsed(t, l, at(18.9), 3)
	want(t, l.Renew(at(19), "a", lease), ErrNotHeld)
	wantUsed(t, l, at(19), 0)
}

func TestLateCallsReviveNothing(t *testing.T) {
	l := NewLedger(Undivided(4))
	l.Release(at(0), attempt("overtaken", 1))
	want(t, l.Reserve(at(0), attempt("overtaken", 1), Demand{Slots: 1}, ttl), ErrStale)

	want(t, l.Reserve(at(0), attempt("a", 3), Demand{Slots: 1}, ttl), nil)
	want(t, l.Reserve(at(0), attempt("a", 2), Demand{Slots: 1}, ttl), ErrStale)
	want(t, l.Reserve(at(0), attempt("a", 4), Demand{Slots: 4}, ttl), nil)
	l.Release(at(0), attempt("a", 3))
	wantUsed(t, l, at(0), 4)

	want(t, l.Start(at(0), attempt("a", 4), lease), nil)
	l.Release(at(0), attempt("a", 4))
	want(t, l.Renew(at(0), "a", lease), ErrNotHeld)

	// Far beyond the window, and at the end of the number range.
	for _, seq := range []uint64{4 + windowSeqs, math.MaxUint64} {
		l.Release(at(0), attempt("z", seq))
		want(t, l.Reserve(at(1e6), attempt("a", 4), Demand{Slots: 1}, ttl), ErrStale)
	}
	wantUsed(t, l, at(1e6), 0)
}

func TestWindowReusesItsBits(t *testing.T) {
	l := NewLedger(Undivided(1))
	for seq := uint64(1); seq < 3*windowSeqs; seq += 2 {
		for _, a := range []Attempt{attempt("a", seq+1), attempt("b", seq)} {
			want(t, l.Reserve(at(0), a, Demand{Slots: 1}, ttl), nil)
			l.Release(at(0), a)
		}
	}
}

func TestRevokedSlotsWaitOutTheLease(t *testing.T) {
	l, a := NewLedger(Undivided(1)), attempt("a", 1)
	want(t, l.Reserve(at(0), a, Demand{Slots: 1}, ttl), nil)
	want(t, l.Start(at(0), a, lease), nil)
	want(t, l.Revoke(a), nil)
	want(t, l.Renew(at(1), "a", lease), ErrNotHeld)
	want(t, l.Reserve(at(1), attempt("a", 2), Demand{Slots: 1}, ttl), ErrStale)
	wantUsed(t, l, at(9), 1)
	wantUsed(t, l, at(10), 0)
}

func TestOnlyTheLatestAdopterCanEndAReservation(t *testing.T) {
	l, first, second, third := NewLedger(Undivided(1)), attempt("a", 1), Attempt{"a", "second", 1}, Attempt{"a", "third", 1}
	want(t, l.Reserve(at(0), first, Demand{Slots: 1}, ttl), nil)
	want(t, l.Adopt(at(0), second, 1), ErrNotHeld)
	want(t, l.Start(at(0), first, lease), nil)
	want(t, l.Adopt(at(0), third, 2), nil)
	want(t, l.Adopt(at(0), second, 1), ErrMoved)
	want(t, l.Adopt(at(0), first, 0), ErrMoved)
	want(t, l.Revoke(first), ErrNotHeld)
	l.Release(at(0), first)
	wantUsed(t, l, at(0), 1)
	l.Release(at(0), third)
	wantUsed(t, l, at(0), 0)
}

func TestIssuersAreBounded(t *testing.T) {
	l := NewLedger(Undivided(1))
	for i := range 2 * maxIssuers {
		l.Release(at(float64(i)), Attempt{"a", strconv.Itoa(i), 1})
	}
	if len(l.spent) != maxIssuers || l.spent["0"] != nil {
		t.Errorf("%d issuers kept", len(l.spent))
	}
}

func TestBadInput(t *testing.T) {
	l := NewLedger(Undivided(4))
	want(t, l.Reserve(at(0), attempt("a", 1), Demand{Slots: -1}, ttl), ErrInvalid)
	want(t, l.Reserve(at(0), attempt("", 1), Demand{Slots: 1}, ttl), ErrInvalid)
	want(t, l.Reserve(at(0), attempt("a", 1), Demand{Slots: 1}, ttl), nil)
	want(t, l.Start(at(0), attempt("a", 1), 0), ErrInvalid)
	want(t, l.Reserve(at(0), attempt("b", 2), Demand{Slots: math.MaxInt}, ttl), ErrInvalid)
}

// Calls for a few attempts arrive in any order, any number of times.
func TestRandomCallsNeverOvercommitOrRevive(t *testing.T) {
	for seed := range uint64(300) {
		random := rand.New(rand.NewPCG(seed, 0))
		l, now, over := NewLedger(Undivided(6)), 0.0, map[Attempt]bool{}
		for range 300 {
			now += random.Float64() / 4
			seq := random.Uint64N(60)
			a := attempt(strconv.Itoa(int(seq%12)), seq)
			switch random.IntN(6) {
			case 0, 1, 2:
				_ = l.Reserve(at(now), a, Demand{Slots: int(seq % 4)}, ttl)
			case 3:
				_ = l.Start(at(now), a, lease)
			case 4:
				_ = l.Renew(at(now), a.Ticket, lease)
			default:
				l.Release(at(now), a)
				over[a] = true
			}
			for _, e := range l.Settle(at(now)) {
				over[e.Attempt] = true
			}
			sum := 0
			for r := range l.All() {
				if sum += r.Slots; over[r.Attempt] || !r.Deadline.After(at(now)) {
					t.Fatalf("seed %d: %+v should have ended", seed, r)
				}
			}
			if sum != l.Used() || sum > l.Total() {
				t.Fatalf("seed %d: %d slots held, %d counted, %d in all", seed, sum, l.Used(), l.Total())
			}
		}
		wantUsed(t, l, at(now).Add(lease), 0)
	}
}
