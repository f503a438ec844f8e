package simulate

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize/english"
)

// Table returns a header, and a row for each workload of each report. With several
// reports, those of one workload are together.
func Table(reports ...*Report) (rows [][]string) {
	rows = append(rows, []string{"workload", "policy", "queries", "queued", "refused", "wait p50", "p99", "max", "slot use", "mostly held by", "hottest node"})
	for _, name := range Names(reports...) {
		for _, r := range reports {
			w := r.Workloads[name]
			if w == nil {
				continue
			}
			hottest, longest := "", span(w.WaitMaxMillis)
			if w.TimedOut > 0 {
				longest = strconv.Itoa(w.TimedOut) + " timed out"
			}
			if len(w.HotNodes) > 0 {
				hottest = w.HotNodes[0].Name + ", " + percent(w.HotNodes[0].SlotUse)
			}
			rows = append(rows, []string{
				name, r.Name, strconv.Itoa(w.Total), strconv.Itoa(w.Queued), strconv.Itoa(w.Total - w.Admitted),
				span(w.WaitP50Millis), span(w.WaitP99Millis), longest, percent(w.SlotUse), strings.ReplaceAll(w.mostlyHeldBy(""), "_", " "), hottest,
			})
		}
	}
	for i := 0; len(reports) == 1 && i < len(rows); i++ {
		rows[i] = slices.Delete(rows[i], 1, 2)
	}
	return rows
}

// Summary is the report in a sentence or two.
func (r *Report) Summary() string {
	summary := fmt.Sprintf("%s on %s: of %d queries over %s, %d are admitted and %d refused. %s of the %d slots are in use.",
		r.Name, english.Plural(r.Nodes, "node", ""), r.Total, span(1000*r.ElapsedSeconds), r.Admitted, r.Rejected, percent(r.SlotUse), r.SlotsTotal)
	if e := r.Estimates; e.Count > 0 {
		summary += fmt.Sprintf(" %s of %d estimated waits are within a factor of two.", percent(e.WithinFactorOfTwo), e.Count)
	}
	return summary
}

func percent(part float64) string { return fmt.Sprintf("%.1f%%", 100*part) }

func span(millis float64) string {
	d := time.Duration(millis * float64(time.Millisecond))
	switch {
	case d >= time.Minute:
		d = d.Round(time.Second)
	case d >= time.Second:
		d = d.Round(100 * time.Millisecond)
	case d >= time.Millisecond:
		d = d.Round(time.Millisecond)
	}
	return d.String()
}
