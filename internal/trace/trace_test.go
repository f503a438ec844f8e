package trace

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/slotd/slotd/internal/testkit"
)

func TestOneTraceSavedInManyWays(t *testing.T) {
	want := []Query{
		{At: 0, Duration: 1500 * time.Millisecond, ScanBytes: 1_234_567, User: "zoë"},
		{At: 90 * time.Second, Duration: -1},
	}
	for name, file := range map[string]string{
		"plain":       "at,duration,scan_bytes,user\n10,1.5,1234567,zoë\n100,,,\n",
		"unsorted":    "user,at,scan_bytes,duration\n,100\nzoë,10,1234567,1.5",
		"spreadsheet": "\ufeffsep=;\r\nQueries, January\r\n\r\nAt;Duration;Scan Bytes;User;\r\n10;1,5;1.234.567;zoë;\r\n;;;;\r\n100;N/A;;;\r\n",
		"tabs":        "at\tduration\tscan_bytes\tuser\n# a comment\n10\t1500ms\t1.234567e6\tzoë\n100\t\\N\t0\t\n",
		"padded":      `"at", "duration", "scan_bytes", "user"` + "\n" + `10 , 1.5, "1,234,567", "zoë"` + "\n100\n",
		"timestamps":  "at,duration,scan_bytes,user\n2026-01-31T23:59:00+01:00,1.5,1234567,zoë\n2026/01/31 23:00:30.000 UTC\n",
	} {
		got, err := Read(strings.NewReader(file), nil)
		if err != nil {
			t.Errorf("%s: %v", name, err)
			continue
		}
		if !slices.EqualFunc(got.Queries, want, func(a, b Query) bool { a.Line = 0; return a == b }) || len(got.Warnings) > 0 {
			t.Errorf("%s: got %+v", name, got)
		}
	}
}

func TestRenamedAndUnknownColumns(t *testing.T) {
	got, err := Read(strings.NewReader("TIMESTAMP,scan_byte,tenant\n5,1,acme\n"), map[string]string{"at": "TIMESTAMP", "org": "tenant"})
	if err != nil || got.Queries[0].Org != "acme" || len(got.Warnings) != 1 || !strings.Contains(got.Warnings[0], `did you mean "scan_bytes"`) {
		t.Errorf("got %+v, %v", got, err)
	}
	if _, err := Read(strings.NewReader("at,tenant\n5,acme\n"), map[string]string{"org": "tennant"}); err == nil || !strings.Contains(err.Error(), `"tenant"`) {
		t.Errorf("got %v", err)
	}
}

func TestDayNumbersGetAWarning(t *testing.T) {
	if got, err := Read(strings.NewReader("at\n46053.58\n46054.375\n"), nil); err != nil || len(got.Warnings) != 1 {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestErrorsNameTheLine(t *testing.T) {
	for file, want := range map[string]string{
		"":                                       "no header",
		"time,user\n1,a":                         "--column at=NAME",
		"at\n":                                   "no queries",
		"at,at\n1,2":                             "line 1: two columns",
		"title\nat,scan_bytes\n1,2\n\n2,-5":      `line 5: scan_bytes cannot be "-5"`,
		"at;duration\n1;1,500":                   "line 2: duration cannot be \"1,500\": the comma",
		"at\n01/02/2026 10:00\n01/03/2026 10:00": "line 2: at cannot be \"01/02/2026 10:00\": it may have the day or the month first",
		"at\n1/13/2026\n1/14/2026\n14/1/2026":    "line 4",
		"at\n1\n2026-01-01":                      "line 3: at cannot be \"2026-01-01\": the column mixes",
		"at\n176722560000000":                    "number of seconds",
		"at,user\n#REF!,a\n1,b":                  `line 2: at cannot be "#REF!"`,
		"at,user\n1,a,b":                         "line 2: 3 fields",
		"at,user\n1,\"a\n2,b\n":                  "line 2: ",
		"at,user\n1,a\n2,zo\xeb\n":               "line 3; save it as UTF-8",
		"at,user\n1,\"two\nlines\"\nNaN,b\n":     "line 4: at",
	} {
		if _, err := Read(strings.NewReader(file), nil); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", file, err, want)
		}
	}
}

func FuzzRead(f *testing.F) {
	f.Add("at,duration,scan_bytes\n2026-01-01 10:00,1,2\n1999-01-01,,1KiB")
	f.Fuzz(func(t *testing.T, file string) {
		if got, err := Read(strings.NewReader(file), nil); err == nil {
			if first, last := got.Queries[0], got.Queries[len(got.Queries)-1]; first.At != 0 || last.At < 0 || last.ScanBytes < 0 {
				t.Errorf("got %+v", got)
			}
		}
	})
}

func TestDatesAreReadAsTheyAreSpelt(t *testing.T) {
	for _, pair := range []string{
		"2026-01-31T23:59:00Z|2026-02-01T01:00:30+01:00", "1/31/2026 11:59 PM|2/1/2026 12:00:30 AM", "31/01/2026 23:59|01/02/2026 00:00:30",
		"01/02/26 10:00|01/02/26 10:01:30", "31.01.2026 23:59|1.2.2026 00:00:30", "31 Jan 2026 23:59|February 1, 2026, 12:00:30 am",
		"Sat, 31 Jan 2026 23:59:00 GMT|01/Feb/2026:00:00:30 +0000", "1767225600000|1767225690000000",
	} {
		got, err := Read(strings.NewReader("at;user\n"+strings.Replace(pair, "|", ";a\n", 1)+";b"), nil)
		if err != nil || got.Queries[1].At != 90*time.Second || got.Queries[1].User != "b" {
			t.Errorf("%s: got %v, %v", pair, got, err)
		}
	}
}

func TestARecordedTraceReadsBackAndRunsNoFormula(t *testing.T) {
	path, began := filepath.Join(t.TempDir(), "trace.csv"), time.Unix(1e9, 0)
	want := []Query{
		{Line: 4, Duration: -1, Org: "=1+1", User: "'@a", Stream: `a,"b"`, Actor: "-x|y"},
		{Line: 2, At: 1500 * time.Millisecond, Duration: time.Millisecond, ScanBytes: 7, Kind: "alert", Workload: "w", StreamType: "logs"},
	}
	for _, q := range slices.Backward(want) { // Each is a leader's life.
		r, err := Record(path, testkit.Quiet)
		testkit.OK(t, err)
		r.Add(began.Add(q.At), q)
		r.Close()
	}
	content, err := os.ReadFile(path)
	testkit.OK(t, err)
	testkit.Contains(t, string(content), ",'=1+1,''@a,", ",'-x|y")
	got, err := Read(bytes.NewReader(content), nil)
	testkit.OK(t, err)
	testkit.Equal(t, "the queries", fmt.Sprint(got.Queries, got.Warnings), fmt.Sprint(want, []string{}))
}

func TestAQueryLogHasEachQueryOnce(t *testing.T) {
	const log = `type|query_start_time|query_duration_ms|read_bytes|query|is_initial_query|user
Enum8|DateTime|UInt64|UInt64|String|UInt8|String
QueryStart|2026-01-01 00:00:00|0|0|"a" FROM t|1|ana
QueryFinish|2026-01-01 00:00:00|1500|42|"a" FROM t|1|ana
QueryFinish|2026-01-01 00:00:00|900|21|x|0|default
4|2026-01-01 00:00:02|7|1|y|1|bo`
	got, err := Read(strings.NewReader(strings.NewReplacer("|x|", "\t\x00\xff\t", "|", "\t").Replace(log)), nil)
	testkit.OK(t, err)
	testkit.Equal(t, "the queries", fmt.Sprint(got.Queries, got.Warnings), fmt.Sprint([]Query{
		{Line: 4, Duration: 1500 * time.Millisecond, ScanBytes: 42, User: "ana"}, {Line: 6, At: 2 * time.Second, Duration: 7 * time.Millisecond, ScanBytes: 1, User: "bo"},
	}, []string{}))
}

func TestTheZeroTimeIsATimeLikeAnyOther(t *testing.T) {
	_, err := Read(strings.NewReader("at\n0001-01-01T00:00:00Z\n2026-01-01T00:00:00Z"), nil)
	testkit.Contains(t, fmt.Sprint(err), "line 3", "hundred years")
}
