package setting

import (
	"errors"
	"fmt"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/slotd/slotd/internal/exact"
)

// Parser turns typed text into a value.
type Parser[T any] func(string) (T, error)

// Clean strips padding and the quotes that YAML, Compose and .env files leave
// around a value.
func Clean(s string) string {
	s = strings.TrimSpace(s)
	for len(s) >= 2 && s[0] == s[len(s)-1] && (s[0] == '"' || s[0] == '\'') {
		s = strings.TrimSpace(s[1 : len(s)-1])
	}
	return s
}

// Bool reads true, yes, on and 1, and their opposites, in any case.
func Bool(s string) (bool, error) {
	switch strings.ToLower(Clean(s)) {
	case "true", "t", "yes", "y", "on", "1":
		return true, nil
	case "false", "f", "no", "n", "off", "0":
		return false, nil
	}
	return false, errors.New("use true or false (or yes, no, on, off, 1, 0)")
}

var decimalForm = regexp.MustCompile(`^[+-]?(\d+(_\d+)*\.?\d*|\.\d+)([eE][+-]?\d+)?$`)

// decimal reads a finite decimal number. It refuses commas, which mean
// thousands to some people and the decimal mark to others.
func decimal(s string) (float64, bool) {
	if !decimalForm.MatchString(s) {
		return 0, false
	}
	f, err := strconv.ParseFloat(strings.ReplaceAll(s, "_", ""), 64)
	return f, err == nil
}

// Int reads a whole number from least to most. "10.0" and "1e3" are whole.
func Int(least, most int) Parser[int] {
	return func(s string) (int, error) {
		f, ok := decimal(Clean(s))
		if !ok || f != math.Trunc(f) || f < float64(least) || f > float64(most) {
			return 0, fmt.Errorf("use a whole number from %d to %d", least, most)
		}
		return int(f), nil
	}
}

// Positive reads a number above 0 and up to most.
func Positive(most float64) Parser[float64] {
	return func(s string) (float64, error) {
		f, ok := decimal(Clean(s))
		if !ok || f <= 0 || f > most {
			return 0, fmt.Errorf("use a number above 0 and at most %s, with a point for decimals",
				strconv.FormatFloat(most, 'f', -1, 64))
		}
		return f, nil
	}
}

// scaled reads a positive number up to most, divided by divisor if it ends in
// suffix.
func scaled(s, suffix string, divisor int64, most float64) (float64, bool) {
	number, hasSuffix := strings.CutSuffix(Clean(s), suffix)
	f, ok := decimal(strings.TrimSpace(number))
	if hasSuffix {
		f = exact.Decimal(f).Over(exact.Int(divisor)).Float()
	}
	return f, ok && f > 0 && f <= most
}

// Share reads a fraction above 0 and up to 1, or a percentage with its sign.
func Share(s string) (float64, error) {
	f, ok := scaled(s, "%", 100, 1)
	if !ok {
		return 0, errors.New("use a fraction above 0 and at most 1: 0.4, or 40%, for 40 percent")
	}
	return f, nil
}

// MaxCores bounds a number of CPU cores.
const MaxCores = 1_000_000

// Cores reads a number of CPU cores, or Kubernetes millicores.
func Cores(s string) (float64, error) {
	f, ok := scaled(s, "m", 1000, MaxCores)
	if !ok {
		return 0, fmt.Errorf("use a number of cores above 0 and at most %d, such as 16, 0.5 or 500m", MaxCores)
	}
	return f, nil
}

var bytesForm = regexp.MustCompile(`(?i)^(.*?)\s*(?:([kmgtp])(i?))?b?$`)

// Bytes reads a size. KiB, Mi and the like are powers of 1024; kB, M and the
// like are powers of 1000, as in Kubernetes.
func Bytes(s string) (int64, error) {
	s = Clean(s)
	if n, err := strconv.ParseInt(s, 10, 64); err == nil && n >= 0 {
		return n, nil
	}
	if parts := bytesForm.FindStringSubmatch(s); parts != nil {
		f, ok := decimal(parts[1])
		size, base := exact.Decimal(f), exact.Int(1000)
		if parts[3] != "" {
			base = exact.Int(1024)
		}
		if parts[2] != "" {
			for range strings.Index("kmgtp", strings.ToLower(parts[2])) + 1 {
				size = size.Times(base)
			}
		}
		if ok && f >= 0 && size.Less(exact.Int(math.MaxInt64)) {
			return size.Floor(), nil
		}
	}
	return 0, errors.New("use a size such as 64GiB, 500MB or a number of bytes, from 0 to below 8192PiB")
}

// Duration reads a Go duration, or a bare number of seconds.
func Duration(s string) (time.Duration, error) {
	s = strings.ReplaceAll(Clean(s), " ", "")
	if f, ok := decimal(s); ok {
		s = strconv.FormatFloat(f, 'f', -1, 64) + "s"
	}
	d, err := time.ParseDuration(s)
	if err != nil || d < 0 {
		return 0, errors.New("use a duration that is not negative, such as 500ms, 1.5s or 2m")
	}
	return d, nil
}

// OneOf reads one of the given lower-case words, in any case.
func OneOf[T ~string](words ...T) Parser[T] {
	return func(s string) (T, error) {
		if word := T(strings.ToLower(Clean(s))); slices.Contains(words, word) {
			return word, nil
		}
		list := make([]string, len(words))
		for i, word := range words {
			list[i] = string(word)
		}
		return "", errors.New("use one of " + strings.Join(list, ", "))
	}
}

// String reads any text.
func String(s string) (string, error) { return Clean(s), nil }

// List reads words separated by commas or spaces.
func List(s string) ([]string, error) {
	words := strings.FieldsFunc(Clean(s), func(r rune) bool { return r == ',' || r == ' ' })
	if len(words) == 0 {
		return nil, errors.New("give one or more values, separated by commas")
	}
	return words, nil
}

// InRange checks a value that a program gave, where there is nothing to parse.
func InRange[T int | int64 | float64 | time.Duration](name string, value, least, most T) error {
	if value >= least && value <= most { // NaN fails both
		return nil
	}
	return fmt.Errorf("%s is %v: use a value from %v to %v", name, value, least, most)
}
