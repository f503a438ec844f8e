package trace

import (
	"bytes"
	"maps"
	"slices"
)

// queryLog is an export of ClickHouse's system.query_log, with its names.
type queryLog struct{ header []string }

func queryLogOf(header []string) *queryLog {
	if slices.Contains(header, "query_duration_ms") && (slices.Contains(header, "query_start_time") || slices.Contains(header, "query_start_time_microseconds")) {
		return &queryLog{header}
	}
	return nil
}

// columns returns the names of those that it has, and the user's over them.
func (l *queryLog) columns(renamed map[string]string) map[string]string {
	columns := map[string]string{}
	for _, pair := range [][2]string{
		{"at", "query_start_time"}, {"at", "query_start_time_microseconds"}, {"duration", "query_duration_ms"},
		{"scan_bytes", "read_bytes"}, {"stream", "current_database"},
	} {
		if slices.Contains(l.header, pair[1]) {
			columns[pair[0]] = pair[1]
		}
	}
	maps.Copy(columns, renamed)
	return columns
}

// skips reports whether a row is no query that a client sent and that has ended. Each
// has a row for its start too, and one for each shard that it asked.
func (l *queryLog) skips(row []string) bool {
	if l == nil {
		return false
	}
	is := func(column string, values ...string) bool {
		i := slices.Index(l.header, column)
		return i >= 0 && i < len(row) && slices.Contains(values, row[i])
	}
	isTypes := is("query_duration_ms", "UInt64")
	return isTypes || is("type", "QueryStart", "1", "ExceptionBeforeStart", "3") || is("is_initial_query", "0")
}

// withoutBinary blanks what is not text in a query log, whose addresses and queries are
// raw bytes. It leaves any other file as it is.
func withoutBinary(data []byte) []byte {
	if header, _, _ := bytes.Cut(data, []byte("\n")); !bytes.Contains(header, []byte("query_duration_ms")) {
		return data
	}
	return bytes.ToValidUTF8(bytes.ReplaceAll(data, []byte{0}, []byte("?")), []byte("?"))
}
