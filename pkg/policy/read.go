package policy

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding/charmap"

	"github.com/slotd/slotd/internal/text"
)

// MaxTextBytes bounds a policy's file, or SQL statements.
const MaxTextBytes = 2 << 20

// Format is a way to write a policy.
type Format string

// The formats.
const (
	FormatYAML Format = "yaml"
	FormatJSON Format = "json"
	FormatSQL  Format = "sql"
	FormatXML  Format = "xml" // ClickHouse's server configuration
	FormatEnv  Format = "env" // the variables of a preset
)

var errEmpty = errors.New("it defines nothing: write a workload or a setting in it")

var (
	leadingComments = regexp.MustCompile(`^(\s+|(#|--|//).*|(?s:/\*.*?\*/))*`)
	declaresLatin   = regexp.MustCompile(`(?i)^<\?xml[^>]*encoding=["'](windows-1252|cp1252|iso-8859-1|latin-?1)["']`)
	envStart        = regexp.MustCompile(`^(export\s+)?[A-Za-z_]\w*\s*=`)
	sqlStart        = regexp.MustCompile(`(?i)^(` + strings.Join(verbs, "|") + `)\s`)
)

// DetectFormat goes by the ending of a file's name or, if that tells nothing, by
// how the text begins.
func DetectFormat(name string, data []byte) Format {
	switch ending := Format(strings.TrimPrefix(strings.ToLower(filepath.Ext(name)), ".")); ending {
	case FormatYAML, FormatJSON, FormatSQL, FormatXML, FormatEnv:
		return ending
	}
	source, _ := decode(data)
	switch source = source[len(leadingComments.FindString(source)):]; {
	case strings.HasPrefix(source, "<"):
		return FormatXML
	case strings.HasPrefix(source, "{"):
		return FormatJSON
	case sqlStart.MatchString(source):
		return FormatSQL
	case envStart.MatchString(source):
		return FormatEnv
	}
	return FormatYAML
}

func decode(data []byte) (string, error) {
	if len(data) > MaxTextBytes {
		return "", fmt.Errorf("the text is over %d MiB: shorten it", MaxTextBytes>>20)
	}
	if declaresLatin.Match(data) && !utf8.Valid(data) {
		data, _ = charmap.Windows1252.NewDecoder().Bytes(data) // Every byte has a character.
	}
	data, err := text.DecodeFile(data)
	if err != nil {
		return "", fmt.Errorf("the policy %w", err)
	}
	return string(data), nil
}

// Read returns the valid policy that a text describes, with warnings about what
// in it was passed over. A fault at a place in the text is an *Error.
//
// A text that defines a root workload, or a preset's variables, is a whole
// policy. Any other adds to base, and replaces what it names.
func Read(format Format, data []byte, base *Policy) (p *Policy, warnings []string, err error) {
	source, err := decode(data)
	if err != nil {
		return nil, nil, err
	}
	switch format {
	case FormatYAML, FormatJSON:
		p, err = readYAML(source, format, base)
	case FormatSQL:
		p, err = readSQL(source, base)
	case FormatXML:
		return readXML(source, base)
	case FormatEnv:
		return readEnv(source, OpenObserve, nil)
	default:
		err = fmt.Errorf("there is no format %q: use yaml, json, sql, xml or env", text.Clip(string(format)))
	}
	return p, nil, err
}

// ReadFile is Read for a file, whose base is a preset with the NAME=value pairs
// in environ. The variables of a .env file take the place of those in environ.
func ReadFile(path, preset string, environ []string) (p *Policy, warnings []string, err error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, nil, err
	}
	defer file.Close()
	data, err := io.ReadAll(io.LimitReader(file, MaxTextBytes+1))
	if err != nil {
		return nil, nil, err
	}
	if format := DetectFormat(path, data); format == FormatEnv {
		var source string
		if source, err = decode(data); err == nil {
			p, warnings, err = readEnv(source, preset, environ)
		}
	} else {
		if p, _, err = Preset(preset, environ); err != nil {
			return nil, nil, err
		}
		p, warnings, err = Read(format, data, p)
	}
	if err != nil {
		return nil, nil, fmt.Errorf("%s: %w", path, err)
	}
	return p, warnings, nil
}
