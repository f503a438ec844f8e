package arbiter

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/slotd/slotd/internal/store"
	"github.com/slotd/slotd/internal/wake"
)

const (
	// lastCommitWait bounds the commits with which a stopping arbiter clears the
	// journal and the keys of released tickets.
	lastCommitWait = time.Second
	// auditEvery is how long a ticket's key can stay deleted by hand.
	auditEvery = time.Second
	elderWait  = 10 * time.Minute
	// maxBytesPerSecond bounds how fast etcd grows. It keeps every value until compaction,
	// up to a minute later, so a flood of large tickets could otherwise fill its quota.
	maxBytesPerSecond = 16 << 20
	// After a commit of floodGrants the arbiter rests for as long as it took. That
	// halves the commits, and the messages that follow each, when they are what
	// everyone waits for. A lighter load never meets a timer.
	floodGrants, maxRest = 24, 5 * time.Millisecond
)

// journalSwitch keeps the journal off while a leader could be elected that cannot
// read it. One that etcd no longer lists may only be cut off, so it waits elderWait.
type journalSwitch struct{ elderAt time.Time }

func (s *journalSwitch) from(now time.Time, leaders []store.Leader) int {
	if slices.ContainsFunc(leaders, func(l store.Leader) bool { return !l.ReadsJournal }) {
		s.elderAt = now
	}
	if now.Sub(s.elderAt) < elderWait {
		return 0
	}
	return JournalFrom
}

// write commits until that fails or ctx ends. One commit is in flight at a time,
// and the next batch forms meanwhile.
func (t *term) write(ctx context.Context) error {
	// A stop is no reason to abandon a commit, so they have a context that outlasts it.
	writing, stopWriting := context.WithCancel(context.WithoutCancel(ctx))
	defer stopWriting()
	defer context.AfterFunc(ctx, func() { time.AfterFunc(lastCommitWait, stopWriting) })()
	audits := time.NewTicker(auditEvery)
	defer audits.Stop()
	for ctx.Err() == nil {
		select {
		case <-t.dirty:
			if _, err := t.commit(writing, t.core.NextCommit); err != nil {
				return err
			}
		case <-audits.C:
			t.audit(ctx)
			t.takeWriteOffs(ctx)
		case <-ctx.Done():
		}
	}
	if errors.Is(context.Cause(ctx), errSeatLost) {
		return errSeatLost
	}
	for {
		wrote, err := t.commit(writing, func(now time.Time) *store.Batch {
			t.core.UseJournal(0)
			return t.core.NextCommit(now.Add(endsLinger))
		})
		if err != nil {
			return err
		}
		if !wrote {
			return t.closeBooks(writing)
		}
	}
}

// closeBooks deletes the tally if the last leader stops with nothing running. Whichever
// release starts next then finds nothing stale.
func (t *term) closeBooks(ctx context.Context) error {
	last := false
	t.step(func(time.Time) {
		others := slices.ContainsFunc(t.cluster.Leaders, func(l store.Leader) bool { return l.Instance != t.proc.Self.Instance })
		last = !others && t.core.storedBytes == 0 && !t.core.stalled()
	})
	if !last {
		return nil
	}
	return t.elected.DropTally(ctx)
}

func (t *term) commit(ctx context.Context, next func(now time.Time) *store.Batch) (wrote bool, _ error) {
	var batch *store.Batch
	if t.step(func(now time.Time) { batch = next(now) }); batch == nil {
		return false, nil
	}
	began, before := time.Now(), t.elected.BytesWritten()
	if err := t.elected.Commit(ctx, batch); err != nil {
		return false, err
	}
	t.step(func(time.Time) { t.core.Committed(batch) })
	took := time.Since(began)
	t.metrics.commitSeconds.Observe(took.Seconds())
	t.metrics.commitWrites.Observe(float64(batch.Writes()))
	// Short of a millisecond, a timer would cost more than it is worth.
	rest := (time.Duration(t.elected.BytesWritten()-before)*time.Second/maxBytesPerSecond - took).Truncate(time.Millisecond)
	if len(batch.Entry.Granted) >= floodGrants {
		rest = max(rest, min(took, maxRest))
	}
	if rest > 0 {
		wake.Sleep(ctx, rest)
	}
	return true, nil
}

// audit mends tickets' keys that were changed by hand, so that the next arbiter
// reads the truth. Counting them is far cheaper than watching every write. If
// etcd does not answer, the next commit finds out.
func (t *term) audit(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, auditEvery)
	defer cancel()
	if tallied, err := t.elected.HasTally(ctx); err == nil && !tallied {
		t.step(func(time.Time) { t.core.RepairTally() })
	}
	count, err := t.elected.CountKeyed(ctx)
	expected := count
	if t.step(func(time.Time) { expected = t.core.Keyed() }); err != nil || count == expected {
		return
	}
	found, err := t.elected.Grants(ctx)
	if err != nil {
		return
	}
	present := found.Junk
	for _, ticket := range found.Keyed {
		present = append(present, ticket.ID)
	}
	t.proc.Log.Warn("tickets in etcd were changed by hand; putting them right", "found", count, "expected", expected)
	t.step(func(now time.Time) { t.core.Repair(now, present) })
}

// takeWriteOffs lets an operator end a stall. A lease may be as long as an hour.
func (t *term) takeWriteOffs(ctx context.Context) {
	stalled := false
	t.step(func(time.Time) { stalled = t.core.stalled() })
	if !stalled {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, auditEvery)
	defer cancel()
	instances, _ := t.elected.TakeWriteOffs(ctx) // What was read holds even if it could not be deleted.
	for _, instance := range instances {
		var awaited bool
		t.step(func(now time.Time) {
			awaited = t.core.WriteOff(now, instance)
		})
		t.proc.Log.Warn("a leader's queries were written off by hand", "instance", instance, "was_awaited", awaited)
	}
}
