package main

import (
	"fmt"
	"os"
	"strconv"
	"strings"
	"text/tabwriter"

	"github.com/dustin/go-humanize"
	"google.golang.org/protobuf/proto"

	"github.com/slotd/slotd/internal/apijson"
	"github.com/slotd/slotd/internal/text"
)

// table is rows of aligned cells. Control characters in them are escaped.
type table struct{ rows []string }

func (t *table) row(cells ...string) {
	for i, cell := range cells {
		if cells[i] = text.Printable(cell); cell == "" {
			cells[i] = "-"
		}
	}
	t.rows = append(t.rows, strings.Join(cells, "\t")+"\n")
}

func (t *table) print() error {
	w := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	if _, err := fmt.Fprint(w, strings.Join(t.rows, "")); err != nil {
		return err
	}
	return w.Flush()
}

func printJSON[T any](report T) error {
	encoded, err := text.JSON(report)
	if err == nil {
		_, err = fmt.Printf("%s\n", encoded)
	}
	return err
}

func printMessage(m proto.Message) error {
	_, err := fmt.Printf("%s\n", apijson.Marshal(m))
	return err
}

func warn(warnings []string) {
	for _, warning := range warnings {
		fmt.Fprintln(os.Stderr, "warning:", text.Printable(warning))
	}
}

func number[T int | int32 | int64 | float64](n T) string {
	return humanize.FtoaWithDigits(float64(n), 3)
}

func size(bytes int64) string { return humanize.IBytes(uint64(max(bytes, 0))) }

func count(n int, thing string) string {
	if n == 1 {
		return "1 " + thing
	}
	return strconv.Itoa(n) + " " + thing + "s"
}
