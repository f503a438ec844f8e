package uplink

import (
	"context"
	"time"

	"github.com/slotd/slotd/internal/feature"
	"github.com/slotd/slotd/internal/wake"
)

// sealWait bounds the wait for etcd to know of an end. It covers a takeover.
const sealWait = 1500 * time.Millisecond

// Seal returns once no other leader could adopt the ticket and let it run on, even if
// this one dies. Without an arbiter it gives up after sealWait, because running work
// must stay releasable in an outage; the next session then carries the end.
// moved is true if another leader has adopted the ticket already, and has to end it.
func (u *Uplink) Seal(ctx context.Context, id string) (moved bool) {
	ctx, cancel := context.WithTimeout(ctx, sealWait)
	defer cancel()
	for {
		changed := u.Changed.Next()
		s, answer := u.sendSeal(id)
		if s == nil {
			select {
			case <-changed:
				continue
			case <-ctx.Done():
				return false
			}
		}
		select {
		case <-answer.given:
			return answer.moved
		case <-s.ctx.Done():
			wake.Sleep(ctx, redialPause)
		case <-ctx.Done():
			return false
		}
	}
}

// sealAnswer may be read once given is closed.
type sealAnswer struct {
	given chan struct{}
	moved bool
}

// sendSeal returns nil if there is no session.
func (u *Uplink) sendSeal(id string) (*session, *sealAnswer) {
	u.mu.Lock()
	defer u.mu.Unlock()
	s := u.session
	if s != nil && s.sealing[id] != nil {
		return s, s.sealing[id]
	}
	if !u.book.Seal(id) {
		return nil, nil
	}
	answer := &sealAnswer{given: make(chan struct{})}
	if s.understands.Has(feature.Seal) {
		s.sealing[id] = answer
	} else {
		close(answer.given) // An arbiter of release 1 ignores a seal.
	}
	return s, answer
}

func (s *session) confirmSealLocked(id string, moved bool) {
	if answer := s.sealing[id]; answer != nil {
		answer.moved = moved
		close(answer.given)
		delete(s.sealing, id)
	}
}
