package trace

import (
	"errors"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/slotd/slotd/internal/setting"
)

// maxSpan keeps sums of times far from overflow.
const maxSpan = 100 * 365 * 24 * time.Hour

var (
	// grouped is a whole number with its thousands marked.
	grouped = regexp.MustCompile(`^[1-9]\d{0,2}(?:([,.' \x{a0}\x{202f}])\d{3})+$`)
	// decimalComma and groupedByComma overlap in numbers like 1,500.
	decimalComma   = regexp.MustCompile(`^\d+,\d+$`)
	groupedByComma = regexp.MustCompile(`^[1-9]\d{0,2}(,\d{3})+(\.\d+)?$`)

	spreadsheetError = regexp.MustCompile(`^#(N/A|[A-Z/0]+[!?])$`)

	timeLayouts = slices.Concat(
		[]string{"2006-1-2 15:04:05Z07:00", "2006-1-2 15:04:05Z0700", "2006-1-2 15:04:05Z07", "2006-1-2 15:04:05 Z07:00", "2006-1-2 15:04:05 Z0700"},
		[]string{time.RFC1123Z, "Mon, 02 Jan 2006 15:04:05 UTC", "2-Jan-2006:15:04:05 Z0700", time.ANSIC},
		withTimes("2006-1-2", "2.1.2006", "2 Jan 2006", "2-Jan-2006", "2 January 2006", "Jan 2, 2006", "January 2, 2006"))
	monthFirst, dayFirst = withTimes("1-2-2006", "1-2-06"), withTimes("2-1-2006", "2-1-06")

	// yearLast is a date of which only the whole file can tell the order.
	yearLast     = regexp.MustCompile(`^\d\d?[/-]\d\d?[/-]\d\d(\d\d)?\b`)
	errDateOrder = errors.New("it may have the day or the month first: write the year first, such as 2026-01-31 14:05:09")
	// isoT is the letter between a date and a time.
	isoT      = regexp.MustCompile(`(\d)T(\d)`)
	plainTime = strings.NewReplacer("/", "-", "GMT", "UTC", "\u202f", " ", " am", " AM", " pm", " PM")
)

func withTimes(dates ...string) (layouts []string) {
	for _, date := range dates {
		for _, clock := range []string{" 15:04:05", " 15:04:05 UTC", " 15:04", " 3:04:05 PM", " 3:04 PM", ", 15:04:05", ", 3:04:05 PM", ""} {
			layouts = append(layouts, date+clock)
		}
	}
	return layouts
}

// absent reports whether a cell is one of the ways in which exports say "none".
func absent(cell string) bool {
	return slices.Contains([]string{"", "null", `\n`, "na", "n/a", "none", "-"}, strings.ToLower(cell))
}

func readSeconds(cell string) (time.Duration, error) {
	switch decimal, thousands := decimalComma.MatchString(cell), groupedByComma.MatchString(cell); {
	case decimal && thousands:
		return 0, errors.New("the comma may mark thousands or decimals: write the number without it, or with a point")
	case decimal:
		cell = strings.ReplaceAll(cell, ",", ".")
	case thousands:
		cell = strings.ReplaceAll(cell, ",", "")
	}
	d, err := setting.Duration(cell)
	if err != nil || d > maxSpan {
		return 0, errors.New("use a number of seconds, from 0 to a hundred years")
	}
	return d, nil
}

func readDuration(cell string) (time.Duration, error) {
	if absent(cell) {
		return -1, nil
	}
	return readSeconds(cell)
}

// readBytes can take any mark for a thousands mark, since bytes are whole.
func readBytes(cell string) (int64, error) {
	if absent(cell) {
		return 0, nil
	}
	if marks := grouped.FindStringSubmatch(cell); marks != nil {
		cell = strings.ReplaceAll(cell, marks[1], "")
	}
	return setting.Bytes(cell)
}

// looksLikeSerialDates reports whether times could be a spreadsheet's days
// between the years 2009 and 2050, a month apart at most.
func looksLikeSerialDates(first, last time.Duration) bool {
	return first > 40_000*time.Second && last < 55_000*time.Second && last-first < 31*time.Second && last%time.Second != 0
}

// clock reads arrival times, which must all be seconds or all be timestamps.
type clock struct {
	// layouts has the one that fitted last at its front.
	layouts    []string
	sawSeconds bool
	// first is the first timestamp, from which the others are counted.
	first *time.Time
}

func (c *clock) read(cell string) (time.Duration, error) {
	seconds, err := readSeconds(cell)
	var at time.Time
	var isTimestamp bool
	if err != nil {
		at, isTimestamp = c.readTimestamp(cell)
	}
	switch {
	case err == nil && c.first != nil, isTimestamp && c.sawSeconds:
		return 0, errors.New("the column mixes seconds and timestamps: use one or the other")
	case err == nil:
		c.sawSeconds = true
		return seconds, nil
	case !isTimestamp && yearLast.MatchString(cell):
		return 0, errDateOrder
	case !isTimestamp:
		return 0, errors.New(err.Error() + "; or use a timestamp with the year first, such as 2026-01-31 14:05:09")
	case c.first == nil:
		c.first = new(at)
	}
	if at.Sub(*c.first).Abs() > maxSpan {
		return 0, errors.New("it is over a hundred years from the first row")
	}
	return at.Sub(*c.first), nil
}

// readTimestamp takes one without a zone for UTC.
func (c *clock) readTimestamp(cell string) (time.Time, bool) {
	if count, err := strconv.ParseInt(cell, 10, 64); err == nil { // Of ms, µs or ns since 1970, in the years 2001 to 2286.
		unit, known := map[int]int64{13: 1e6, 16: 1e3, 19: 1}[len(cell)]
		return time.Unix(0, count*unit), known && count > 0 && count <= math.MaxInt64/unit
	}
	cell = isoT.ReplaceAllString(plainTime.Replace(cell), "$1 $2")
	for i, layout := range c.layouts {
		if at, err := time.Parse(layout, cell); err == nil {
			c.layouts[0], c.layouts[i] = layout, c.layouts[0]
			return at, true
		}
	}
	return time.Time{}, false
}
