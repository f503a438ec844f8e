package main

import (
	"context"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/slotd/slotd/internal/apijson"
	"github.com/slotd/slotd/internal/text"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
	"github.com/slotd/slotd/pkg/policy"
	"github.com/slotd/slotd/pkg/proxy"
)

// completeWait is how long a shell may hang on a leader.
const completeWait = 2 * time.Second

// flagWords are the values of the flags that have few, by the flag's name.
var flagWords = map[string][]string{
	"preset":     presets,
	"engine":     {string(proxy.ClickHouse), string(proxy.Loki), string(proxy.OpenObserve), string(proxy.HTTP)},
	"settings":   {string(proxy.AllSettings), string(proxy.WorkloadSettings), string(proxy.NoSettings)},
	"role-group": {string(policy.RoleInteractive), string(policy.RoleBackground), string(policy.RoleBoth)},
	"kind":       {"alert", "report", "derived_stream"},
	"state":      {"queued", "running", "completed", "failed", "cancelled", "rejected", "lost"},
	"log-level":  {"debug", "info", "warn", "error"},
	"log-format": {"text", "json"},
}

// lookup asks a leader for the words that could come next.
type lookup func(context.Context, apiv1.LeaderClient) []cobra.Completion

// addCompletions covers the values of flags and arguments. cobra sees to their names.
func addCompletions(cmd *cobra.Command) {
	cmd.LocalFlags().VisitAll(func(flag *pflag.Flag) {
		complete := cobra.NoFileCompletions
		switch kind := flag.Value.Type(); {
		case strings.Contains(kind, "FILE"), kind == "DIR":
			return
		case flagWords[flag.Name] != nil:
			complete = cobra.FixedCompletions(flagWords[flag.Name], cobra.ShellCompDirectiveNoFileComp)
		case flag.Name == "workload":
			complete = lookup(workloadNames).complete
		}
		_ = cmd.RegisterFlagCompletionFunc(flag.Name, complete) // The flag exists, and has none yet.
	})
	switch cmd.Name() {
	case "explain", "cancel":
		cmd.ValidArgsFunction = lookup(ticketIDs).complete
	case "drain":
		cmd.ValidArgsFunction = lookup(nodeNames).complete
	}
	for _, child := range cmd.Commands() {
		addCompletions(child)
	}
}

// complete offers nothing if the leader cannot be asked: a shell has no place for an error.
func (find lookup) complete(cmd *cobra.Command, _ []string, _ string) ([]cobra.Completion, cobra.ShellCompDirective) {
	open := openers[cmd]
	if open == nil || applyEnvironment(cmd.Flags()) != nil {
		return nil, cobra.ShellCompDirectiveNoFileComp
	}
	c, err := open()
	if err != nil {
		return nil, cobra.ShellCompDirectiveNoFileComp
	}
	defer c.Close()
	ctx, cancel := context.WithTimeout(cmd.Context(), completeWait)
	defer cancel()
	return find(ctx, c.API()), cobra.ShellCompDirectiveNoFileComp
}

func ticketIDs(ctx context.Context, api apiv1.LeaderClient) (ids []cobra.Completion) {
	page, _ := api.ListTickets(ctx, &apiv1.ListTicketsRequest{})
	for _, t := range page.GetTickets() {
		ids = append(ids, cobra.CompletionWithDesc(text.Printable(t.GetId()), text.Printable(apijson.Word(t.GetState())+" in "+t.GetWorkload())))
	}
	return ids
}

func nodeNames(ctx context.Context, api apiv1.LeaderClient) (names []cobra.Completion) {
	status, _ := api.GetStatus(ctx, &apiv1.GetStatusRequest{})
	for _, n := range status.GetNodes() {
		names = append(names, text.Printable(n.GetName()))
	}
	return names
}

func workloadNames(ctx context.Context, api apiv1.LeaderClient) (names []cobra.Completion) {
	status, _ := api.GetStatus(ctx, &apiv1.GetStatusRequest{})
	for _, w := range status.GetWorkloads() {
		names = append(names, text.Printable(w.GetName()))
	}
	return names
}
