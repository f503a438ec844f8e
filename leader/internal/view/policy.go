package view

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"slices"
	"strings"

	"github.com/slotd/slotd/internal/feature"
	"github.com/slotd/slotd/internal/store"
	"github.com/slotd/slotd/pkg/policy"
)

// Rules is the policy in force, and where it comes from.
type Rules struct {
	store.Policies
	Policy *policy.Policy
	// Digest identifies Policy, and StartupDigest the start-up policy.
	Digest, StartupDigest string
	// FromAPI is false while the start-up policy is in force.
	FromAPI  bool
	Warnings []string
}

// Digest identifies a valid policy.
func Digest(p *policy.Policy) string {
	sum := sha256.Sum256([]byte(p.SQL()))
	return hex.EncodeToString(sum[:6])
}

// RulesOf returns those that etcd's keys come to.
func RulesOf(stored store.Policies) *Rules {
	inForce, fromAPI, warnings := stored.InForce()
	return &Rules{
		Policies: stored, Policy: inForce, FromAPI: fromAPI, Warnings: slices.Concat(stored.Faults, warnings),
		Digest: Digest(inForce), StartupDigest: Digest(stored.Startup.Policy),
	}
}

// Diff returns the statements that only one of two policies has.
func Diff(from, to *policy.Policy) (diff []string) {
	only := func(mark string, in, other *policy.Policy) {
		others := map[string]bool{"CLEAR POLICY;\n": true}
		for line := range strings.Lines(other.SQL()) {
			others[line] = true
		}
		for line := range strings.Lines(in.SQL()) {
			if !others[line] {
				diff = append(diff, mark+strings.TrimSuffix(line, ";\n"))
			}
		}
	}
	only("- ", from, to)
	only("+ ", to, from)
	return diff
}

// Override says what keeps a leader's own start-up policy from being in force,
// or returns "".
func (r *Rules) Override(ownDigest string) string {
	switch {
	case ownDigest == r.Digest:
	case r.FromAPI:
		return fmt.Sprintf("version %d, which was set through the API; `slotd policy reset` undoes that", r.Number())
	case ownDigest != r.StartupDigest:
		return fmt.Sprintf("that of %s, which started later; give all leaders the same settings", r.Startup.PublishedBy)
	}
	return ""
}

func (v *View) setRules(s *Snapshot, stored store.Policies) {
	log, old, rules := v.proc.Log, s.Rules, RulesOf(stored)
	for _, warning := range rules.Warnings {
		if old == nil || !slices.Contains(old.Warnings, warning) {
			log.Warn(warning)
		}
	}
	if s.Rules = rules; old != nil && old.Digest == rules.Digest {
		return
	}
	log.Info("policy in force", "version", rules.Number(), "digest", rules.Digest)
	if by := rules.Override(v.ownDigest); by != "" && (old == nil || !old.FromAPI || !rules.FromAPI) {
		log.Warn("this leader's start-up policy is overridden by " + by)
	}
	s.route()
}

// publish says what changes for the others, since a leader that was started
// without its settings would otherwise reset the cluster's in silence.
func (v *View) publish(ctx context.Context, own *policy.Policy) (store.Policies, error) {
	stored, err := v.proc.Store.ReadPolicies(ctx, store.Policies{})
	if err := cmp.Or(err, stored.TooNew); err != nil {
		return stored, err
	}
	if err := v.proc.Store.RequireOfMembers(ctx, feature.OfPolicy(own)...); err != nil {
		return stored, fmt.Errorf("this leader's start-up policy cannot be published: %w", err)
	}
	if old := stored.Startup; old != nil && Digest(old.Policy) != v.ownDigest {
		const mostShown = 10
		diff := Diff(old.Policy, own)
		v.proc.Log.Warn("this leader's start-up policy replaces another", "published_by", old.PublishedBy, "diff", diff[:min(len(diff), mostShown)])
	}
	stored.Startup, stored.Faults = &store.Startup{PublishedBy: v.proc.Self.Name, PublishedAt: v.proc.Self.StartedAt, Policy: own}, nil
	return stored, v.proc.Store.PublishStartup(ctx, *stored.Startup)
}
