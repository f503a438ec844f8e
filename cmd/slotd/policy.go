package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"os/user"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/slotd/slotd/internal/setting"
	"github.com/slotd/slotd/internal/text"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
	"github.com/slotd/slotd/pkg/client"
	"github.com/slotd/slotd/pkg/policy"
)

func policyCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "policy", Short: "Check, show and change the policy", Args: cobra.NoArgs,
		RunE: func(*cobra.Command, []string) error {
			return errors.New("policy needs one of check, show, apply, history, rollback and reset")
		},
	}
	cmd.AddCommand(policyCheck(), policyShow(), policyApply(), policyHistory(), policyRollback(), policyReset())
	return cmd
}

func defineFormat(flags *pflag.FlagSet, fallback, help string) *policy.Format {
	return define(flags, "format", "FORMAT", fallback, setting.OneOf(policy.FormatYAML, policy.FormatSQL, policy.FormatJSON), help)
}

func policyCheck() *cobra.Command {
	cmd := &cobra.Command{Use: "check FILE", Short: "Check a policy file, without a cluster", Args: needs("a FILE", cobra.ExactArgs(1))}
	var source policyFlags
	source.bindPreset(cmd.Flags())
	format, asJSON := defineFormat(cmd.Flags(), "", "also write the policy, as yaml, sql or json"), defineJSON(cmd.Flags())
	cmd.RunE = action(func(_ context.Context, args []string) error {
		if source.file = args[0]; source.file == "" {
			return usage(errors.New("the name of the file is empty"))
		}
		p, warnings, err := source.load(os.Environ())
		if err != nil {
			return err
		}
		warn(warnings)
		if *asJSON {
			return printJSON(struct {
				Policy   *policy.Policy `json:"policy"`
				Notes    []string       `json:"notes"`
				Warnings []string       `json:"warnings"`
			}{p, append([]string{}, p.Notes()...), append([]string{}, warnings...)})
		}
		if *format != "" {
			return printPolicy(p, *format)
		}
		fmt.Printf("%s is valid: %s, %s.\n", text.Printable(source.file), count(len(p.Workloads), "workload"), count(len(p.Resources), "resource"))
		for _, note := range p.Notes() {
			fmt.Println("note:", note)
		}
		return nil
	})
	return cmd
}

func printPolicy(p *policy.Policy, format policy.Format) (err error) {
	written := p.SQL()
	switch format {
	case policy.FormatJSON:
		return printJSON(p)
	case policy.FormatYAML:
		written, err = p.YAML()
	}
	fmt.Print(written)
	return err
}

func parseVersion(typed string) (*int64, error) {
	n, err := setting.Int(0, math.MaxInt32)(typed)
	return new(int64(n)), err
}

func versionArgument(args []string) (*int64, error) {
	if len(args) == 0 {
		return nil, nil
	}
	version, err := parseVersion(args[0])
	if err != nil {
		return nil, usage(setting.Wrong("the version", args[0], err))
	}
	return version, nil
}

func policyShow() *cobra.Command {
	cmd := &cobra.Command{Use: "show [VERSION]", Short: "Write the policy in force, or an earlier one, so that it loads again", Args: cobra.MaximumNArgs(1)}
	format, asJSON := defineFormat(cmd.Flags(), "yaml", "yaml, sql or json"), defineJSON(cmd.Flags())
	call(cmd, func(ctx context.Context, c *client.Client, args []string) error {
		version, err := versionArgument(args)
		if err != nil {
			return err
		}
		if *asJSON {
			*format = policy.FormatJSON
		}
		doc, err := c.Policies().GetPolicy(ctx, &apiv1.GetPolicyRequest{Version: version, Format: string(*format)})
		if err != nil {
			return err
		}
		if warn(doc.GetWarnings()); *format == policy.FormatJSON {
			return printMessage(doc)
		}
		_, err = fmt.Print(doc.GetText())
		return err
	})
	return cmd
}

// changeFlags are those of every command that changes the policy.
type changeFlags struct {
	ifVersion    *int64
	author, note string
	asJSON       *bool
	dryRun       bool
}

func defineChange(flags *pflag.FlagSet) *changeFlags {
	f := &changeFlags{asJSON: defineJSON(flags)}
	bind(flags, &f.ifVersion, "if-version", "N", "", parseVersion, "fail unless this is the version in force")
	bind(flags, &f.author, "author", "NAME", "", setting.String, "who makes the change, for the history (default your login name)")
	bind(flags, &f.note, "note", "TEXT", "", setting.String, "why, for the history")
	if login, err := user.Current(); err == nil {
		f.author = login.Username
	}
	return f
}

func (f *changeFlags) withDryRun(flags *pflag.FlagSet) *changeFlags {
	bindSwitch(flags, &f.dryRun, "dry-run", "show what would change, and change nothing")
	return f
}

func (f *changeFlags) report(change *apiv1.PolicyChange, err error) error {
	if err != nil {
		return err
	}
	switch warn(change.GetWarnings()); {
	case *f.asJSON:
		return printMessage(change)
	case change.GetResult() != nil:
		return printTables(change.GetResult())
	}
	for _, line := range change.GetDiff() {
		fmt.Println(text.Printable(line))
	}
	if change.GetChanged() {
		fmt.Printf("Version %d is in force.\n", change.GetVersion())
	} else {
		fmt.Printf("Nothing changed; the policy is at version %d.\n", change.GetVersion())
	}
	return nil
}

// readText reads a file, or for "-" standard input.
func readText(path string) ([]byte, error) {
	file, err := openInput(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	data, err := io.ReadAll(io.LimitReader(file, policy.MaxTextBytes+1))
	if len(data) > policy.MaxTextBytes {
		return nil, fmt.Errorf("%s is over %d MiB: shorten it", path, policy.MaxTextBytes>>20)
	}
	return data, err
}

func policyApply() *cobra.Command {
	cmd := &cobra.Command{
		Use: "apply FILE", Short: "Put a policy file in force", Args: needs("a FILE", cobra.ExactArgs(1)),
		Long: `Put a policy file in force on all leaders. "-" reads standard input.

A file that defines a root workload, or a .env file, replaces the whole policy. Any other adds to
the policy in force, and replaces what it names.`,
	}
	f := defineChange(cmd.Flags()).withDryRun(cmd.Flags())
	connect(cmd, func(ctx context.Context, c *client.Client, args []string) error {
		data, err := readText(args[0])
		if err != nil {
			return err
		}
		ctx, cancel := oneCall(ctx)
		defer cancel()
		change, err := c.Policies().PutPolicy(ctx, &apiv1.PutPolicyRequest{
			Text: data, Format: string(policy.DetectFormat(args[0], data)), DryRun: f.dryRun,
			IfVersion: f.ifVersion, Author: f.author, Note: f.note,
		})
		if bad := apiv1.AsError(err); bad.GetCode() == apiv1.CodeInvalidArgument {
			return fmt.Errorf("%s: %s", args[0], bad.GetMessage())
		}
		return f.report(change, err)
	})
	return cmd
}

func policyHistory() *cobra.Command {
	cmd := &cobra.Command{Use: "history", Short: "List the policy's versions", Args: cobra.NoArgs}
	asJSON := defineJSON(cmd.Flags())
	call(cmd, func(ctx context.Context, c *client.Client, _ []string) error {
		history, err := c.Policies().ListPolicyVersions(ctx, &apiv1.ListPolicyVersionsRequest{})
		switch {
		case err != nil:
			return err
		case *asJSON:
			return printMessage(history)
		}
		var t table
		t.row("VERSION", "CHANGED", "AUTHOR", "NOTE")
		t.row("0", "", "", "the leaders' start-up policy")
		for _, v := range history.GetVersions() {
			t.row(number(v.GetVersion()), v.GetChangedAt().AsTime().Format(time.RFC3339), v.GetAuthor(), v.GetNote())
		}
		return t.print()
	})
	return cmd
}

func policyRollback() *cobra.Command {
	cmd := &cobra.Command{Use: "rollback VERSION", Short: "Put an earlier version in force again", Args: needs("a VERSION", cobra.ExactArgs(1))}
	f := defineChange(cmd.Flags())
	call(cmd, func(ctx context.Context, c *client.Client, args []string) error {
		version, err := versionArgument(args)
		if err != nil {
			return err
		}
		return f.report(c.Policies().RollBackPolicy(ctx, &apiv1.RollBackPolicyRequest{Version: version, IfVersion: f.ifVersion, Author: f.author, Note: f.note}))
	})
	return cmd
}

func policyReset() *cobra.Command {
	cmd := &cobra.Command{Use: "reset", Short: "Return to the leaders' start-up policy", Args: cobra.NoArgs}
	f := defineChange(cmd.Flags())
	call(cmd, func(ctx context.Context, c *client.Client, _ []string) error {
		return f.report(c.Policies().ResetPolicy(ctx, &apiv1.ResetPolicyRequest{IfVersion: f.ifVersion, Author: f.author, Note: f.note}))
	})
	return cmd
}
