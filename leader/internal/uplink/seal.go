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
func (u *Uplink) Seal(ctx context.Context, id string) {
	ctx, cancel := context.WithTimeout(ctx, sealWait)
	defer cancel()
	for {
		changed := u.Changed.Next()
		s, answered := u.sendSeal(id)
		if s == nil {
			select {
			case <-changed:
				continue
			case <-ctx.Done():
				return
			}
		}
		select {
		case <-answered:
			return
		case <-s.ctx.Done():
			wake.Sleep(ctx, redialPause)
		case <-ctx.Done():
			return
		}
	}
}

// sendSeal returns nil if there is no session.
func (u *Uplink) sendSeal(id string) (_ *session, answered chan struct{}) {
	u.mu.Lock()
	defer u.mu.Unlock()
	s := u.session
	if s != nil && s.sealing[id] != nil {
		return s, s.sealing[id]
	}
	if !u.book.Seal(id) {
		return nil, nil
	}
	answered = make(chan struct{})
	if s.understands.Has(feature.Seal) {
		s.sealing[id] = answered
	} else {
		close(answered) // An arbiter of release 1 ignores a seal.
	}
	return s, answered
}

func (s *session) confirmSealLocked(id string) {
	if answered := s.sealing[id]; answered != nil {
		close(answered)
		delete(s.sealing, id)
	}
}
