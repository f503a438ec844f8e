package reservation

import "time"

const (
	// windowSeqs is how far an attempt may lag behind its issuer's newest and
	// still be taken. One that lags more is refused, and its issuer retries.
	windowSeqs = 1 << 14
	// maxIssuers bounds the issuers remembered; the longest silent makes room.
	maxIssuers = 1024
)

// spentAttempts remembers which attempts have been seen, by issuer.
//
// A tombstone for each released attempt would grow with traffic, and dropping
// old ones would let a very late Reserve through. A window over each issuer's
// sequence numbers has a fixed size and refuses everything older than itself.
type spentAttempts map[string]*window

type window struct {
	newest uint64
	heard  time.Time
	seen   [windowSeqs / 64]uint64 // bit seq % windowSeqs, for the seqs up to newest
}

// spend marks the attempt as seen, and reports whether it was new.
func (s spentAttempts) spend(now time.Time, a Attempt) bool {
	w := s[a.Issuer]
	if w == nil {
		if len(s) >= maxIssuers {
			s.forgetLongestSilent()
		}
		w = &window{}
		s[a.Issuer] = w
	}
	w.heard = now
	if a.Seq > w.newest {
		w.advance(a.Seq)
	}
	word, bit := w.locate(a.Seq)
	if w.newest-a.Seq >= windowSeqs || *word&bit != 0 {
		return false
	}
	*word |= bit
	return true
}

func (s spentAttempts) forgetLongestSilent() {
	var oldest *window
	var name string
	for issuer, w := range s {
		if oldest == nil || w.heard.Before(oldest.heard) || w.heard.Equal(oldest.heard) && issuer < name {
			oldest, name = w, issuer
		}
	}
	delete(s, name)
}

func (w *window) locate(seq uint64) (word *uint64, bit uint64) {
	return &w.seen[seq%windowSeqs/64], 1 << (seq % 64)
}

// advance slides the window up to seq, clearing the bits that it reuses.
func (w *window) advance(seq uint64) {
	for back := range min(seq-w.newest, windowSeqs) {
		word, bit := w.locate(seq - back)
		*word &^= bit
	}
	w.newest = seq
}
