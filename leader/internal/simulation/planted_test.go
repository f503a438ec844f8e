package simulation

import (
	"os/exec"
	"testing"

	"github.com/slotd/slotd/internal/testkit"
)

// Each bug is planted in the real source, through the compiler's overlay.
func TestSystemPlantedBugsAreCaught(t *testing.T) {
	for _, bug := range []struct{ name, file, sound, broken, finding string }{
		{
			"no fencing", "../../../internal/store/term.go",
			"guard{key: t.store.prefix + arbiterKey, revision: t.Number, lease: t.held.id}", `guard{key: "absent"}`, "guarantee 2",
		},
		{
			"a reply before commit", "../arbiter/commit.go",
			"return batch\n", "c.Committed(batch); return batch\n", "guarantee 2",
		},
		{"a journal trimmed too soon", "../arbiter/journal.go", "j.key(b, record)\n\t\t\t\te.live--", "e.live--", "guarantee 4"},
		{"a start before the commit", "../agents/hold.go", "committed != nil &&", "false &&", "guarantee 2"},
		{"no rollback", "../agents/hold.go", "h.release(ctx, func() {})", "", "guarantee 3"},
		{"every claim believed", "../arbiter/handover.go", "c.mayBeMissing(s.leader, ask) && !c.isBuried(ask)", "ask.GetUnfreed()", "guarantee 7"},
		{"a seal that is not written", "../arbiter/final.go", "record.Sealed = true", "", "guarantee 7"},
		{"grants while keys are missing", "../arbiter/core.go", "for !c.stalled() {", "for {", "guarantee 2"},
		{"a lease that starts anew with each term", "../arbiter/account.go", "now.Sub(l.awaySince).Milliseconds()", "0", "guarantee 4"},
		{"batches bounded by count alone", "../../../internal/wire/batch.go", "size+nextSize > MaxBatchBytes", "i-first == 1024", "guarantee 5"},
	} {
		t.Run(bug.name, func(t *testing.T) {
			overlay := testkit.Overlay(t, testkit.Edit{File: bug.file, Old: bug.sound, New: bug.broken})
			out, _ := exec.CommandContext(t.Context(), "go", "test", "-vet=off", "-overlay", overlay, "-run", "TestGuarantees", ".").CombinedOutput()
			testkit.Contains(t, string(out), bug.finding+" is broken", "replay it with -seed")
		})
	}
}
