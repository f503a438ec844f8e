package trace

import (
	"cmp"
	"encoding/csv"
	"fmt"
	"io"
	"log/slog"
	"os"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/slotd/slotd/internal/text"
)

// maxUnwritten bounds the rows that wait for a slow disk. Further ones are dropped.
const maxUnwritten = 16_384

// Recorder appends queries to a trace, until that has MaxBytes. It never holds one up.
type Recorder struct {
	rows    chan recorded
	stop    chan struct{}
	stopped chan struct{}
	dropped atomic.Int64
}

type recorded struct {
	Query
	arrived time.Time
}

// Record opens or creates the file.
func Record(path string, log *slog.Logger) (*Recorder, error) {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return nil, fmt.Errorf("cannot record a trace: %w", err)
	}
	r := &Recorder{rows: make(chan recorded, maxUnwritten), stop: make(chan struct{}), stopped: make(chan struct{})}
	go func() {
		defer close(r.stopped)
		if err := cmp.Or(r.write(file), file.Close()); err != nil {
			log.Warn("stopped recording the trace", "file", path, "reason", err)
		}
	}()
	return r, nil
}

// Add records a query. Its At and Line are ignored.
func (r *Recorder) Add(arrived time.Time, q Query) {
	select {
	case r.rows <- recorded{q, arrived}:
	default:
		r.dropped.Add(1)
	}
}

// Dropped returns the number of queries that there was no room for.
func (r *Recorder) Dropped() int64 { return r.dropped.Load() }

// Close writes what has been added.
func (r *Recorder) Close() {
	close(r.stop)
	<-r.stopped
}

func (r *Recorder) write(file *os.File) error {
	out := csv.NewWriter(file)
	_ = out.Write(Columns) // A reader skips a repeated header. Error has any failure.
	for more := true; ; {
		for range len(r.rows) {
			_ = out.Write((<-r.rows).cells())
		}
		out.Flush()
		size, err := file.Seek(0, io.SeekEnd)
		if err = cmp.Or(out.Error(), err); err != nil || !more {
			return err
		}
		if size > MaxBytes*3/4 { // The rest is room for the last rows.
			return fmt.Errorf("it has %d MiB: move it away, and restart the leader", size>>20)
		}
		select {
		case row := <-r.rows:
			_ = out.Write(row.cells())
		case <-r.stop:
			more = false
		}
	}
}

// cells are in the order of Columns.
func (q recorded) cells() []string {
	duration := ""
	if q.Duration >= 0 {
		duration = strconv.FormatFloat(q.Duration.Seconds(), 'f', 6, 64)
	}
	return []string{
		q.arrived.UTC().Format("2006-01-02T15:04:05.000000Z"), duration, strconv.FormatInt(q.ScanBytes, 10),
		guard(q.Org), guard(q.User), guard(q.Stream), guard(q.Kind), guard(q.Workload), guard(q.StreamType), guard(q.Actor),
	}
}

// formulaStarts begin a cell that a spreadsheet would run. An apostrophe before it
// keeps it text.
const formulaStarts = "=+-@"

func isFormula(cell string) bool {
	return strings.IndexAny(strings.TrimLeft(cell, "' "), formulaStarts) == 0
}

func guard(cell string) string {
	if cell = text.Printable(cell); isFormula(cell) {
		return "'" + cell
	}
	return cell
}

func unguard(cell string) string {
	if isFormula(cell) {
		return strings.TrimPrefix(cell, "'")
	}
	return cell
}
