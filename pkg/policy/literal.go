package policy

import (
	"cmp"
	"errors"
	"math"
	"regexp"
	"strconv"
	"strings"

	"github.com/slotd/slotd/internal/exact"
	"github.com/slotd/slotd/internal/setting"
)

// literal is a value as a file has it.
type literal struct {
	text string
	kind literalKind
}

type literalKind int

const (
	// untyped is text from YAML or XML, which is read as its setting needs.
	untyped literalKind = iota
	// SQL tells these apart.
	numeric
	quoted
	bare
	// verbatim is a word taken from a struct.
	verbatim
)

func number(f float64) literal {
	if f == math.Trunc(f) && math.Abs(f) < 1e18 {
		return literal{strconv.FormatFloat(f, 'f', 0, 64), numeric}
	}
	return literal{strconv.FormatFloat(f, 'g', -1, 64), numeric}
}

var (
	radixForm  = regexp.MustCompile(`^[+-]?0([xX][0-9a-fA-F_]+|[bB][01_]+)$`)
	wholeForm  = regexp.MustCompile(`^[+-]?[0-9_]+$`)
	scaledForm = regexp.MustCompile(`^([+-]?(?:\d+(?:_\d+)*\.?\d*|\.\d+)(?:[eE][+-]?\d+)?) ?(%|[kKMGTP]i?B?)?$`)
)

// float reads a finite number, with a suffix such as k, Mi, GB or % if it has one.
func (l literal) float() (float64, bool) {
	text := setting.Clean(l.text)
	if radixForm.MatchString(text) {
		n, err := strconv.ParseInt(text, 0, 64)
		return float64(n), err == nil
	}
	parts := scaledForm.FindStringSubmatch(text)
	if parts == nil {
		return 0, false
	}
	f, err := strconv.ParseFloat(strings.ReplaceAll(parts[1], "_", ""), 64)
	if err != nil || parts[2] == "" {
		return cmp.Or(f, 0), err == nil // Or turns -0 into 0.
	}
	if parts[2] == "%" {
		return exact.Decimal(f).Over(exact.Int(100)).Float(), true
	}
	unit, err := setting.Bytes("1" + parts[2])
	f = exact.Decimal(f).Times(exact.Int(unit)).Float()
	return f, err == nil && exact.Finite(f)
}

// whole reads a whole number. As in ClickHouse, SQL's 1.0 is none.
func (l literal) whole() (float64, bool) {
	f, ok := l.float()
	spelt := l.kind != numeric || wholeForm.MatchString(l.text) || radixForm.MatchString(l.text)
	return f, ok && spelt && f == math.Trunc(f)
}

// word reads text. NULL is none.
func (l literal) word() (string, error) {
	if l.kind == bare && strings.EqualFold(l.text, "null") {
		return "", errors.New("use a value, or leave the setting out")
	}
	return l.text, nil
}
