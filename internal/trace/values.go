package trace

import (
	"errors"
	"regexp"
	"slices"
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

	timeLayouts = []string{
		"2006-1-2 15:04:05Z07:00", "2006-1-2 15:04:05Z0700", "2006-1-2 15:04:05Z07", "2006-1-2 15:04:05 Z07:00",
		"2006-1-2 15:04:05 Z0700", "2006-1-2 15:04:05 UTC", "2006-1-2 15:04:05", "2006-1-2 15:04", "2006-1-2",
	}
	plainTime = strings.NewReplacer("/", "-", "UTC", "UTC", "T", " ")
)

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
	sawSeconds bool
	// first is the first timestamp, from which the others are counted.
	first time.Time
}

func (c *clock) read(cell string) (time.Duration, error) {
	seconds, err := readSeconds(cell)
	at, isTimestamp := readTimestamp(cell)
	switch {
	case err == nil && !c.first.IsZero(), isTimestamp && c.sawSeconds:
		return 0, errors.New("the column mixes seconds and timestamps: use one or the other")
	case err == nil:
		c.sawSeconds = true
		return seconds, nil
	case !isTimestamp:
		return 0, errors.New(err.Error() + "; or use a timestamp with the year first, such as 2026-01-31 14:05:09")
	case c.first.IsZero():
		c.first = at
	}
	if at.Sub(c.first).Abs() > maxSpan {
		return 0, errors.New("it is over a hundred years from the first row")
	}
	return at.Sub(c.first), nil
}

// readTimestamp takes only dates with the year first: 01/02/2026 is two
// different days. One without a zone is in UTC.
func readTimestamp(cell string) (time.Time, bool) {
	if len(cell) >= len("2006-1-2") {
		for _, layout := range timeLayouts {
			if at, err := time.Parse(layout, plainTime.Replace(cell)); err == nil {
				return at, true
			}
		}
	}
	return time.Time{}, false
}
