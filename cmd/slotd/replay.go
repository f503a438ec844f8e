package main

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/schollz/progressbar/v3"
	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/slotd/slotd/internal/replay"
	"github.com/slotd/slotd/internal/setting"
	"github.com/slotd/slotd/internal/text"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
	"github.com/slotd/slotd/pkg/client"
)

func replayCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "replay TRACE", Short: "Play a CSV trace of queries against a live cluster", Args: needs("a TRACE file", cobra.ExactArgs(1)),
		Long: `Play a CSV trace of queries against a live cluster, and report their waits.

The trace has a header with the column at (seconds, or a timestamp), and any of
duration (seconds), scan_bytes, org, user, stream, kind and workload. "-" reads
standard input. A query without a duration runs for its scan size over the base
speed and the cores it was given.`,
	}
	var opts replay.Options
	flags := cmd.Flags()
	source := defineTrace(flags)
	bind(flags, &opts.Speed, "speed", "N", "", setting.Positive(1e12),
		fmt.Sprintf("play N times as fast as recorded (default what fits the trace into %v)", replay.DefaultLength))
	bind(flags, &opts.Timeout, "timeout", "DURATION", "10m", parseWait, "how long each query may wait")
	asJSON := defineJSON(flags)
	connect(cmd, func(ctx context.Context, c *client.Client, args []string) error {
		queries, err := source.read(args[0])
		if err != nil {
			return err
		}
		if opts.Speed == 0 {
			opts.Speed = replay.FitSpeed(queries)
		}
		cluster, err := getStatus(ctx, c)
		if err != nil {
			return err
		}
		warn(cluster.GetWarnings())
		fmt.Fprintf(os.Stderr, "Queries: %d, over %v. Speed: %s×.\n", len(queries), queries[len(queries)-1].At.Round(time.Second), number(opts.Speed))
		ctx, stop := untilSignal(ctx)
		defer stop()
		var finish func()
		opts.Done, finish = progress(len(queries))
		report := replay.Run(ctx, c, cluster, queries, opts)
		finish()
		return errors.Join(printReplay(report, *asJSON), replayFailure(ctx, report, len(queries)))
	})
	return cmd
}

// progress draws a bar on a terminal. Elsewhere it writes a line for each tenth.
func progress(total int) (step, finish func()) {
	if term.IsTerminal(int(os.Stderr.Fd())) {
		bar := progressbar.NewOptions(total, progressbar.OptionSetWriter(os.Stderr), progressbar.OptionShowCount(),
			progressbar.OptionThrottle(100*time.Millisecond), progressbar.OptionSetRenderBlankState(true))
		return func() { _ = bar.Add(1) }, func() { fmt.Fprintln(os.Stderr) }
	}
	var mu sync.Mutex
	done := 0
	return func() {
		mu.Lock()
		defer mu.Unlock()
		if done++; done*10/total > (done-1)*10/total {
			fmt.Fprintf(os.Stderr, "%3d%% [%-10s] %d/%d\n", done*100/total, strings.Repeat("#", done*10/total), done, total)
		}
	}, func() {}
}

func printReplay(r replay.Report, asJSON bool) error {
	if asJSON {
		return printJSON(r)
	}
	fmt.Printf("%d queries in %.1f s: %d admitted, %d rejected.\n\n", r.Total, r.ElapsedSeconds, r.Admitted, r.Rejected)
	var t table
	t.row("WORKLOAD", "TOTAL", "ADMITTED", "WAIT P50", "WAIT P99", "WAIT MAX")
	millis := func(ms float64) string { return fmt.Sprintf("%.1f ms", ms) }
	for _, name := range slices.Sorted(maps.Keys(r.Workloads)) {
		w := r.Workloads[name]
		t.row(name, number(w.Total), number(w.Admitted), millis(w.WaitP50Millis), millis(w.WaitP99Millis), millis(w.WaitMaxMillis))
	}
	err := t.print()
	printRejections(r, "")
	return err
}

func printRejections(r replay.Report, lead string) {
	for _, code := range slices.Sorted(maps.Keys(r.Rejections)) {
		fmt.Printf("\n%s%d × %s, as at %s\n", text.Printable(lead), r.Rejections[code].Count, text.Printable(code), text.Printable(r.Rejections[code].Example))
	}
}

// replayFailure tells a replay that went wrong from one in which limits held.
func replayFailure(ctx context.Context, r replay.Report, queries int) error {
	switch {
	case ctx.Err() != nil:
		return fmt.Errorf("the replay was interrupted after %d of %d queries", r.Total, queries)
	case r.Rejections[apiv1.CodeUnavailable] != nil:
		return fmt.Errorf("the cluster was unavailable to %d of the queries", r.Rejections[apiv1.CodeUnavailable].Count)
	case r.Lost > 0:
		return fmt.Errorf("%d of the admitted queries lost their ticket", r.Lost)
	}
	return nil
}
