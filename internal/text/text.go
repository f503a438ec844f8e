// Package text handles words that come from people: it keeps them inert in
// terminals and JSON, decodes their files, checks names, and guesses what a
// misspelling meant.
//
// It imports nothing of slotd.
package text

import (
	"bytes"
	"encoding/json"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/agnivade/levenshtein"
)

// Printable returns s with every character that a terminal might act on
// written as a Go escape.
func Printable(s string) string {
	var out strings.Builder
	for _, r := range s {
		if strconv.IsPrint(r) {
			out.WriteRune(r)
		} else {
			out.WriteString(strings.Trim(strconv.QuoteRune(r), "'"))
		}
	}
	return out.String()
}

// JSON encodes v on one line. Unlike encoding/json it also escapes DEL, the C1
// controls and direction marks, because etcdctl and curl print values raw.
func JSON[T any](v T) ([]byte, error) {
	var encoded bytes.Buffer
	encoder := json.NewEncoder(&encoded)
	encoder.SetEscapeHTML(false)
	if err := encoder.Encode(v); err != nil {
		return nil, err
	}
	line := bytes.TrimSuffix(encoded.Bytes(), []byte("\n"))
	if !slices.ContainsFunc(line, func(b byte) bool { return b > '~' }) {
		return line, nil
	}
	out := make([]byte, 0, len(line))
	for _, r := range string(line) {
		out = appendInert(out, r)
	}
	return out, nil
}

// AppendJSON appends s as a JSON string, with the same escapes as the function JSON.
func AppendJSON(out []byte, s string) []byte {
	out = append(out, '"')
	for _, r := range s {
		if r == '"' || r == '\\' {
			out = append(out, '\\')
		}
		out = appendInert(out, r)
	}
	return append(out, '"')
}

func appendInert(out []byte, r rune) []byte {
	if strconv.IsPrint(r) {
		return utf8.AppendRune(out, r)
	}
	for _, unit := range utf16.AppendRune(nil, r) {
		out = fmt.Appendf(out, `\u%04x`, unit)
	}
	return out
}

// Clip shortens s for quoting in a message.
func Clip(s string) string {
	const most = 80
	if len(s) <= most {
		return s
	}
	return strings.ToValidUTF8(s[:most], "") + "…"
}

// JoinPath appends a name to a path in a tree. A path of over 1 KiB loses its first
// names to "…", or the paths of a deep tree would together grow with the square of its depth.
func JoinPath(parent, name string) string {
	const most = 1024
	path := parent + "/" + name
	for len(path) > most {
		_, rest, more := strings.Cut(strings.TrimPrefix(path, "…")[1:], "/")
		if !more {
			break
		}
		path = "…/" + rest
	}
	return path
}

// Nearest returns the known name with the fewest edits from word, ignoring
// case, and the number of edits. Leaving off up to a third of a name's end
// counts as three edits at most. known must not be empty.
func Nearest(word string, known []string) (name string, edits int) {
	word = strings.ToLower(Clip(word))
	for i, candidate := range known {
		lower := strings.ToLower(candidate)
		d := levenshtein.ComputeDistance(word, lower)
		if strings.HasPrefix(lower, word) && d <= len(lower)/3 {
			d = min(d, 3)
		}
		if i == 0 || d < edits {
			name, edits = candidate, d
		}
	}
	return name, edits
}

// Choices ends a message about an unknown word: with the name it is close to,
// or else with all the names.
func Choices(word string, known []string) string {
	if len(known) == 0 {
		return "none is accepted here"
	}
	if name, edits := Nearest(word, known); edits <= max(2, len(name)/4) {
		return fmt.Sprintf("did you mean %q?", name)
	}
	return "use one of " + strings.Join(known, ", ")
}

// MaxNameBytes bounds the name of a cluster, node, leader or workload.
const MaxNameBytes = 253

// CheckName refuses a name that could not stand as one segment of an etcd key,
// a metric label or a gRPC header. what says whose name it is.
func CheckName(what, name string) error {
	foreign := func(r rune) bool {
		return (r < 'a' || r > 'z') && (r < 'A' || r > 'Z') && (r < '0' || r > '9') && !strings.ContainsRune("._-:", r)
	}
	if name == "" || len(name) > MaxNameBytes || strings.ContainsFunc(name, foreign) {
		return fmt.Errorf("%s %q is not allowed: use 1 to %d ASCII letters, digits, '.', '_', '-' or ':'",
			what, Clip(name), MaxNameBytes)
	}
	return nil
}
