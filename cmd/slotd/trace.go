package main

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/spf13/pflag"

	"github.com/slotd/slotd/internal/setting"
	"github.com/slotd/slotd/internal/text"
	"github.com/slotd/slotd/internal/trace"
)

// traceFlags say how to read a trace.
type traceFlags struct {
	renamed map[string]string
	limit   int
}

func defineTrace(flags *pflag.FlagSet) *traceFlags {
	f := &traceFlags{renamed: map[string]string{}}
	bind(flags, &f.limit, "limit", "N", "", setting.Int(0, math.MaxInt32), "take only the first N queries")
	define(flags, "column", "NAME=HEADER", "", columnParser(f.renamed), "take a column from one of another name; can be repeated")
	return f
}

// columnParser adds each NAME=HEADER that it reads to renamed.
func columnParser(renamed map[string]string) setting.Parser[struct{}] {
	return func(typed string) (struct{}, error) {
		for pair := range strings.SplitSeq(setting.Clean(typed), ",") {
			name, header, _ := strings.Cut(strings.TrimSpace(pair), "=")
			if !slices.Contains(trace.Columns, name) || header == "" {
				return struct{}{}, fmt.Errorf("use NAME=HEADER, such as at=TIMESTAMP; for NAME, %s", text.Choices(name, trace.Columns))
			}
			renamed[name] = header
		}
		return struct{}{}, nil
	}
}

func (f *traceFlags) read(path string) ([]trace.Query, error) {
	file, err := openInput(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	t, err := trace.Read(file, f.renamed)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	warn(t.Warnings)
	return t.Queries[:min(cmp.Or(f.limit, len(t.Queries)), len(t.Queries))], nil
}
