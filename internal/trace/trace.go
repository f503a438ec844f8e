// Package trace records queries as CSV, and reads them as people export it.
//
// It finds the encoding, the separator and the header by itself, and sorts the
// rows by time. What it cannot read without guessing is an error that names the
// line. It imports only the leaf packages text and setting.
package trace

import (
	"bytes"
	"cmp"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/slotd/slotd/internal/text"
)

// MaxBytes bounds a trace, which is read into memory whole.
const MaxBytes = 512 << 20

// maxTitleRows is how far down the header may be.
const maxTitleRows = 20

// Columns are the names that a trace's columns may have. Only "at" is needed.
var Columns = []string{"at", "duration", "scan_bytes", "org", "user", "stream", "kind", "workload", "stream_type", "actor"}

// Query is one row.
type Query struct {
	Line int
	// At is counted from the first query.
	At time.Duration
	// Duration is negative if the trace gives none.
	Duration                          time.Duration
	ScanBytes                         int64
	Org, User, Stream, Kind, Workload string
	// Actor has its levels separated by "|".
	StreamType, Actor string
}

// Actors returns the levels of its actor.
func (q Query) Actors() []string {
	return strings.FieldsFunc(q.Actor, func(r rune) bool { return r == '|' })
}

// Seconds returns how long it runs: as recorded, or else its scan size over what
// so many cores scan in a second. Either of those may be 0, for one core at 1 GiB.
func (q Query) Seconds(cores, speedMiB float64) float64 {
	if q.Duration >= 0 {
		return q.Duration.Seconds()
	}
	return float64(q.ScanBytes) / (cmp.Or(speedMiB, 1024) * (1 << 20)) / cmp.Or(cores, 1)
}

// Trace is the queries of one file, in order of arrival.
type Trace struct {
	Queries  []Query
	Warnings []string
}

// Read reads a trace. renamed gives the header's name for any of Columns that
// goes by another.
func Read(r io.Reader, renamed map[string]string) (*Trace, error) {
	data, err := io.ReadAll(io.LimitReader(r, MaxBytes+1))
	if err != nil {
		return nil, err
	}
	if len(data) > MaxBytes {
		return nil, fmt.Errorf("the file is over %d MiB: split it", MaxBytes>>20)
	}
	if data, err = text.DecodeFile(withoutBinary(data)); err != nil {
		return nil, fmt.Errorf("the file %w", err)
	}
	t, queries, err := readInAnyOrder(data, renamed)
	if err != nil {
		return nil, err
	}
	if len(queries) == 0 {
		return nil, errors.New("the file has a header but no queries")
	}
	slices.SortStableFunc(queries, func(a, b Query) int { return cmp.Compare(a.At, b.At) })
	if looksLikeSerialDates(queries[0].At, queries[len(queries)-1].At) && t.clock.sawSeconds {
		t.warnings = append(t.warnings, "the arrival times are read as seconds; if they are a spreadsheet's day numbers, export them as timestamps")
	}
	for i, first := 0, queries[0].At; i < len(queries); i++ {
		queries[i].At -= first
	}
	return &Trace{queries, t.warnings}, nil
}

// readInAnyOrder reads dates like 01/02/2026 in the one order that fits the whole file.
func readInAnyOrder(data []byte, renamed map[string]string) (*table, []Query, error) {
	read := func(order []string) (t *table, queries []Query, err error) {
		if t, err = openTable(data, renamed); err == nil {
			t.clock.layouts = slices.Concat(timeLayouts, order)
			queries, err = t.readRows()
		}
		return t, queries, err
	}
	t, queries, err := read(nil)
	if !errors.Is(err, errDateOrder) {
		return t, queries, err
	}
	t, byMonth, monthErr := read(monthFirst)
	_, byDay, dayErr := read(dayFirst)
	switch {
	case monthErr == nil && (dayErr != nil || slices.Equal(byMonth, byDay)): // On a single day, the order does not matter.
		return t, byMonth, nil //nolint:nilerr // The other order need not fit.
	case monthErr == nil:
		return nil, nil, err
	case dayErr == nil:
		return t, byDay, nil
	}
	return nil, nil, slices.MaxFunc([]error{monthErr, dayErr}, func(a, b error) int { return cmp.Compare(lineOf(a), lineOf(b)) })
}

// rowError is a row that cannot be read.
type rowError struct {
	line int
	error
}

func (e rowError) Error() string { return fmt.Sprintf("line %d: %v", e.line, e.error) }
func (e rowError) Unwrap() error { return e.error }

func lineOf(err error) int {
	row, _ := errors.AsType[rowError](err)
	return row.line
}

// table is a CSV file, read up to and including its header.
type table struct {
	rows *csv.Reader
	// skipped is the number of lines above the header.
	skipped  int
	header   []string
	index    map[string]int // by one of Columns
	warnings []string
	clock    clock
	// queryLog is nil unless the file is ClickHouse's system.query_log.
	queryLog *queryLog
}

// normal makes "Scan Bytes" and "scan_bytes" the same name.
func normal(name string) string {
	words := strings.FieldsFunc(strings.ToLower(name), func(r rune) bool { return strings.ContainsRune(" \t\u00a0_-#\"", r) })
	return strings.Join(words, "_")
}

// openTable takes the first line that has the column of arrival times for the
// header, and the separator that makes it so.
func openTable(data []byte, renamed map[string]string) (*table, error) {
	at, rest := cmp.Or(renamed["at"], "at"), data
	for skipped := 0; skipped <= maxTitleRows && len(rest) > 0; skipped++ {
		line, below, _ := bytes.Cut(rest, []byte("\n"))
		for _, separator := range ",;\t|" {
			header, _ := newReader(line, separator).Read()
			t := &table{rows: newReader(below, separator), skipped: skipped + 1, header: header, index: map[string]int{}}
			if t.queryLog = queryLogOf(header); t.queryLog != nil {
				if separator == '\t' { // Its own TSV escapes with backslashes, and quotes nothing.
					t.rows = newReader(bytes.ReplaceAll(below, []byte(`"`), []byte("'")), separator)
				}
				err := t.findColumns(t.queryLog.columns(renamed))
				t.warnings = nil
				return t, err
			}
			if slices.ContainsFunc(header, func(name string) bool { return normal(name) == normal(at) }) {
				return t, t.findColumns(renamed)
			}
		}
		rest = below
	}
	first, _, _ := bytes.Cut(bytes.TrimSpace(data), []byte("\n"))
	return nil, fmt.Errorf("no header with a column %q was found; the first line is %q. Name the column of arrival times with --column at=NAME",
		at, text.Clip(string(first)))
}

func newReader(data []byte, separator rune) *csv.Reader {
	r := csv.NewReader(bytes.NewReader(data))
	r.Comma, r.FieldsPerRecord, r.TrimLeadingSpace = separator, -1, separator != '\t'
	return r
}

func (t *table) findColumns(renamed map[string]string) error {
	used := map[int]bool{}
	for _, column := range Columns {
		name := cmp.Or(renamed[column], column)
		for i, found := range t.header {
			if normal(found) != normal(name) {
				continue
			}
			if _, twice := t.index[column]; twice {
				return fmt.Errorf("line %d: two columns are called %q: rename one", t.skipped, name)
			}
			t.index[column], used[i] = i, true
		}
		if _, found := t.index[column]; !found && renamed[column] != "" {
			return fmt.Errorf("line %d: there is no column %q; %s", t.skipped, name, text.Printable(text.Choices(name, t.header)))
		}
	}
	for i, name := range t.header {
		if !used[i] && strings.TrimSpace(name) != "" {
			t.warnings = append(t.warnings, fmt.Sprintf("column %q is ignored (%s); --column NAME=%s would map it",
				text.Clip(name), text.Choices(normal(name), Columns), text.Printable(text.Clip(name))))
		}
	}
	return nil
}

func (t *table) readRows() (queries []Query, _ error) {
	for {
		row, err := t.rows.Read()
		if errors.Is(err, io.EOF) {
			return queries, nil
		}
		if bad, ok := errors.AsType[*csv.ParseError](err); ok {
			return nil, fmt.Errorf("line %d: %w; put a field that has quotes in quotes, and double those inside it", t.skipped+bad.StartLine, bad.Err)
		} else if err != nil {
			return nil, err
		}
		if blank(row) || t.isComment(row) || slices.Equal(row, t.header) || t.queryLog.skips(row) {
			continue
		}
		line, _ := t.rows.FieldPos(0)
		q, err := t.query(row)
		if q.Line = t.skipped + line; err != nil {
			return nil, rowError{q.Line, err}
		}
		queries = append(queries, q)
	}
}

// isComment passes over neither a name that begins with # nor a spreadsheet's #REF!.
func (t *table) isComment(row []string) bool {
	return strings.HasPrefix(row[0], "#") && (t.index["at"] == 0 || len(row) == 1) && !spreadsheetError.MatchString(row[0])
}

func blank(cells []string) bool { return strings.TrimSpace(strings.Join(cells, "")) == "" }

func (t *table) query(row []string) (q Query, err error) {
	if len(row) > len(t.header) && !blank(row[len(t.header):]) {
		return q, fmt.Errorf("%d fields, but the header has %d: put quotes around a field that has a %q in it", len(row), len(t.header), t.rows.Comma)
	}
	cell := func(column string) string {
		if i, ok := t.index[column]; ok && i < len(row) {
			return unguard(strings.TrimSpace(row[i]))
		}
		return ""
	}
	wrong := func(column string, allowed error) error {
		return fmt.Errorf("%s cannot be %q: %w", column, text.Clip(cell(column)), allowed)
	}
	q = Query{Org: cell("org"), User: cell("user"), Stream: cell("stream"), Kind: cell("kind"), Workload: cell("workload"), StreamType: cell("stream_type"), Actor: cell("actor")}
	if q.At, err = t.clock.read(cell("at")); err != nil {
		return q, wrong("at", err)
	}
	if q.Duration, err = readDuration(cell("duration")); err != nil {
		return q, wrong("duration", err)
	}
	if i, ok := t.index["duration"]; ok && q.Duration > 0 && strings.HasSuffix(normal(t.header[i]), "_ms") {
		q.Duration /= 1000
	}
	if q.ScanBytes, err = readBytes(cell("scan_bytes")); err != nil {
		return q, wrong("scan_bytes", err)
	}
	return q, nil
}
