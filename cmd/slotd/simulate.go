package main

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/slotd/slotd/internal/setting"
	"github.com/slotd/slotd/internal/simulate"
	"github.com/slotd/slotd/internal/text"
	"github.com/slotd/slotd/internal/trace"
	"github.com/slotd/slotd/querier"
)

type simulation struct {
	nodes         int
	sizing        querier.Sizing
	options       simulate.Options
	target        simulate.Target
	compare, html string
	fit           bool
}

func simulateCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "simulate TRACE", Short: "Run a trace through the scheduler on virtual time, offline", Args: needs("a TRACE file", cobra.ExactArgs(1)),
		Long: `Run a trace through the real scheduler and ring on virtual time, and report waits,
refusals, slot use and hot nodes. The cluster is the one that "slotd dev" would be
with the same flags and variables. The trace is as for "slotd replay".`,
		Example: "  slotd simulate day.csv --nodes 10 --compare new.sql --html report.html\n  slotd simulate day.csv --fit-wait 5s",
	}
	s, flags := &simulation{}, cmd.Flags()
	bind(flags, &s.nodes, "nodes", "N", "3", setting.Int(0, simulate.MaxNodes), "the number of nodes")
	bindNodeSize(flags, &s.sizing)
	bind(flags, &s.options.Speed, "speed", "N", "1", setting.Positive(1e12), "divide the trace's times by N, as replay does")
	bind(flags, &s.options.Timeout, "timeout", "DURATION", "10m", parseWait, "how long each query may wait")
	bind(flags, &s.compare, "compare", "FILE|PRESET", "", setting.String, "a second policy, to show beside the first")
	bind(flags, &s.target.Wait, "fit-wait", "DURATION", "", setting.Duration, "find the fewest nodes with which the p99 wait is at most this, and no query is refused")
	bind(flags, &s.target.Workload, "fit-workload", "NAME", "", setting.String, "hold only this workload to --fit-wait")
	bind(flags, &s.html, "html", "FILE", "", setting.String, "also write a page with charts")
	rules, source, asJSON := definePolicy(flags), defineTrace(flags), defineJSON(flags)
	cmd.RunE = action(func(_ context.Context, args []string) error {
		if s.fit = flags.Changed("fit-wait"); !s.fit && s.target.Workload != "" {
			return usage(errors.New("--fit-workload needs --fit-wait"))
		}
		if err := checkOverwrite(s.html); err != nil {
			return usage(err)
		}
		clusters, err := s.clusters(*rules)
		if err != nil {
			return err
		}
		queries, err := source.read(args[0])
		if err != nil {
			return err
		}
		reports, err := s.run(clusters, queries)
		if err != nil {
			return err
		}
		return errors.Join(printSimulation(reports, *asJSON), s.writeHTML(filepath.Base(args[0]), reports))
	})
	return cmd
}

func (s *simulation) clusters(first policyFlags) (clusters []simulate.Cluster, _ error) {
	if err := checkSizing(s.sizing); err != nil {
		return nil, err
	}
	node, err := s.sizing.Measure()
	if err != nil {
		return nil, err
	}
	warn(node.Warnings)
	sources := []policyFlags{first}
	if slices.Contains(presets, s.compare) {
		sources = append(sources, policyFlags{preset: s.compare})
	} else if _, err := os.Stat(s.compare); s.compare != "" && err != nil {
		return nil, usage(fmt.Errorf("--compare is no file (%w), nor a preset; %s", err, text.Choices(s.compare, presets)))
	} else if s.compare != "" {
		sources = append(sources, policyFlags{first.preset, s.compare})
	}
	for _, source := range sources {
		rules, warnings, err := source.load(devEnvironment())
		if warn(warnings); err != nil {
			return nil, err
		}
		clusters = append(clusters, simulate.Cluster{
			Name: cmp.Or(source.file, source.preset), Policy: rules, Nodes: s.nodes, Cores: node.CPUCores, Slots: node.Slots, Lanes: node.Lanes,
		})
	}
	return clusters, nil
}

func (s *simulation) run(clusters []simulate.Cluster, queries []trace.Query) (reports []*simulate.Report, _ error) {
	for _, c := range clusters {
		if !s.fit {
			reports = append(reports, simulate.Run(c, queries, s.options))
		} else if report, err := simulate.Fit(c, queries, s.options, s.target); err != nil {
			return nil, fmt.Errorf("%s: %w", c.Name, err)
		} else {
			reports = append(reports, report)
			fmt.Fprintf(os.Stderr, "%s needs %s to meet the target.\n", text.Printable(c.Name), count(report.Nodes, "node"))
		}
	}
	return reports, nil
}

// checkOverwrite keeps a slip from replacing the trace or a policy with the page.
func checkOverwrite(path string) error {
	if info, err := os.Stat(path); err == nil && info.Mode().IsRegular() && info.Size() > 0 && !strings.HasPrefix(strings.ToLower(filepath.Ext(path)), ".htm") {
		return fmt.Errorf("--html would replace %s, which is not a page: name another file", path)
	}
	return nil
}

func (s *simulation) writeHTML(traceName string, reports []*simulate.Report) error {
	if s.html == "" {
		return nil
	}
	var page bytes.Buffer
	if err := simulate.WriteHTML(&page, traceName, reports...); err != nil {
		return err
	}
	return os.WriteFile(s.html, page.Bytes(), 0o666)
}

func printSimulation(reports []*simulate.Report, asJSON bool) error {
	for _, r := range reports {
		warn(r.Warnings)
	}
	if asJSON {
		return printJSON(struct {
			*simulate.Report
			Compared *simulate.Report `json:"compared,omitempty"`
		}{reports[0], append(reports, nil)[1]})
	}
	for _, r := range reports {
		fmt.Println(text.Printable(r.Summary()))
	}
	var t table
	t.row()
	for i, row := range simulate.Table(reports...) {
		for j := 0; i == 0 && j < len(row); j++ {
			row[j] = strings.ToUpper(row[j])
		}
		t.row(row...)
	}
	err := t.print()
	for _, r := range reports {
		printRejections(r.Report, r.Name+": ")
	}
	return err
}
