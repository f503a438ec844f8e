package service

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/dustin/go-humanize/english"
	"google.golang.org/grpc"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/slotd/slotd/internal/apierr"
	"github.com/slotd/slotd/internal/auth"
	"github.com/slotd/slotd/internal/feature"
	"github.com/slotd/slotd/internal/store"
	"github.com/slotd/slotd/internal/text"
	"github.com/slotd/slotd/internal/wake"
	"github.com/slotd/slotd/internal/wire"
	"github.com/slotd/slotd/leader/internal/view"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
	"github.com/slotd/slotd/pkg/policy"
)

const (
	// changeWait bounds a change, with its retries when others get in first.
	changeWait = 12 * time.Second
	// spreadWait is how long leaders get to confirm a change.
	spreadWait   = 2 * time.Second
	maxNoteBytes = 256
)

// policies is the Policies service.
type policies struct {
	apiv1.UnimplementedPoliciesServer
	router *Router
	// turn lets one change at a time through this leader, so that they do not
	// collide in etcd.
	turn chan struct{}
}

// changeRequest is what all requests for a change have.
type changeRequest struct {
	ifVersion    *int64
	author, note string
	dryRun       bool
}

// edit returns the next policy, or nil for the start-up one, with warnings.
type edit func(now *view.Rules) (next *policy.Policy, warnings []string, err error)

func (p *policies) PutPolicy(ctx context.Context, req *apiv1.PutPolicyRequest) (*apiv1.PolicyChange, error) {
	format := policy.Format(req.GetFormat())
	if format == "" {
		format = policy.DetectFormat("", req.GetText())
	}
	return p.change(ctx, changeRequest{req.IfVersion, req.GetAuthor(), cmp.Or(req.GetNote(), "apply "+text.Clip(string(format))), req.GetDryRun()}, true,
		func(now *view.Rules) (*policy.Policy, []string, error) {
			next, warnings, err := policy.Read(format, req.GetText(), now.Policy)
			if err != nil {
				return nil, nil, err
			}
			merged, overruled, err := next.Under(now.Startup.Policy)
			if len(overruled) > 0 {
				err = fmt.Errorf("%q is locked by the leaders' start-up file: change it there", overruled[0])
			}
			if err == nil && slices.ContainsFunc(next.Workloads, func(w policy.Workload) bool { kept, _ := merged.Workload(w.Name); return w.Locked && !kept.Locked }) {
				warnings = append(warnings, "its locks are left out: only a leader's start-up file can lock")
			}
			if gone := slices.DeleteFunc(slices.Clone(now.Policy.Workloads), func(w policy.Workload) bool {
				_, kept := cmp.Or(merged, next).Workload(w.Name)
				return kept
			}); len(gone) > 0 {
				warnings = append(warnings, fmt.Sprintf("the file is a whole policy, so it drops %s, among them %q; a rollback to version %d undoes that",
					english.Plural(len(gone), "workload", ""), gone[len(gone)-1].Name, now.Number()))
			}
			return next, warnings, err
		})
}

func (p *policies) ExecuteSql(ctx context.Context, req *apiv1.ExecuteSqlRequest) (*apiv1.PolicyChange, error) { //nolint:revive // The name is generated.
	if table := p.selected(req.GetText()); table != nil {
		result, err := table(ctx, nil)
		return &apiv1.PolicyChange{Version: p.router.view.Now().Rules.Number(), Result: result}, err
	}
	return p.change(ctx, changeRequest{req.IfVersion, req.GetAuthor(), cmp.Or(req.GetNote(), "sql"), req.GetDryRun()}, false,
		func(now *view.Rules) (*policy.Policy, []string, error) {
			if v := now.Current; v != nil && !v.Reset && !now.FromAPI {
				return nil, nil, apierr.New(apiv1.CodeConflict, "version %d is stored but not in force, and a change would drop it: apply a whole policy, or reset", v.Number)
			}
			next, err := now.Policy.Exec(req.GetText())
			return next, nil, err
		})
}

func (p *policies) RollBackPolicy(ctx context.Context, req *apiv1.RollBackPolicyRequest) (*apiv1.PolicyChange, error) {
	if req.Version == nil {
		return nil, apierr.Invalid("version is missing: take one from the policy's history")
	}
	return p.change(ctx, changeRequest{req.IfVersion, req.GetAuthor(), cmp.Or(req.GetNote(), fmt.Sprint("roll back to ", req.GetVersion())), false}, true,
		func(now *view.Rules) (*policy.Policy, []string, error) {
			earlier, err := findVersion(now, req.GetVersion())
			if err != nil {
				return nil, nil, err
			}
			return earlier.Policy, nil, nil
		})
}

func (p *policies) ResetPolicy(ctx context.Context, req *apiv1.ResetPolicyRequest) (*apiv1.PolicyChange, error) {
	return p.change(ctx, changeRequest{req.IfVersion, req.GetAuthor(), cmp.Or(req.GetNote(), "reset"), false}, true,
		func(*view.Rules) (*policy.Policy, []string, error) { return nil, nil, nil })
}

func findVersion(rules *view.Rules, number int64) (*store.Version, error) {
	if number == 0 {
		return &store.Version{Reset: true}, nil
	}
	for _, v := range append([]*store.Version{rules.Current}, rules.History()...) {
		if v != nil && v.Number == number {
			return v, nil
		}
	}
	return nil, apierr.New(apiv1.CodeNotFound, "there is no version %d: the latest is %d, and the last %d are kept", number, rules.Number(), store.KeptVersions)
}

// change applies an edit to what etcd has now, and again if another leader
// changes that first. With whole, the edit also says where the policy comes from,
// so it is stored even if it leaves the rules as they are.
func (p *policies) change(ctx context.Context, req changeRequest, whole bool, edit edit) (*apiv1.PolicyChange, error) {
	if max(len(req.author), len(req.note)) > maxNoteBytes {
		return nil, apierr.Invalid("author and note may each have %d bytes", maxNoteBytes)
	}
	who := auth.From(ctx)
	if req.author = who.Author(req.author); who.Role != auth.Admin {
		return nil, auth.Forbidden(who)
	}
	trying, cancel := context.WithTimeout(ctx, changeWait)
	defer cancel()
	for pause := 5 * time.Millisecond; trying.Err() == nil; pause = min(2*pause, 100*time.Millisecond) {
		reply, revision, err := p.try(trying, req, whole, edit)
		if reply != nil && reply.GetChanged() {
			p.router.proc.Log.Info("policy changed", "version", reply.GetVersion(), "author", req.author, "from", who.From, "note", req.note)
			reply.Warnings = append(reply.Warnings, p.spread(ctx, revision)...)
			reply.Warnings = append(reply.Warnings, p.router.view.Now().Router.Misfits()...)
		}
		if reply != nil || err != nil {
			return reply, err
		}
		wake.Sleep(trying, rand.N(pause))
	}
	return nil, apierr.New(apiv1.CodeConflict, "other changes kept getting in first for %v: try again", changeWait)
}

// try returns neither a reply nor an error if another change got in first.
func (p *policies) try(ctx context.Context, req changeRequest, whole bool, edit edit) (_ *apiv1.PolicyChange, revision int64, _ error) {
	select {
	case p.turn <- struct{}{}:
		defer func() { <-p.turn }()
	case <-ctx.Done():
		return nil, 0, nil
	}
	etcd := p.router.proc.Store
	stored, err := etcd.ReadPolicies(ctx, p.router.view.Now().Rules.Policies)
	if err != nil {
		return nil, 0, apierr.Unavailable("%v", err)
	}
	now := view.RulesOf(stored)
	if req.ifVersion != nil && *req.ifVersion != now.Number() {
		return nil, 0, apierr.New(apiv1.CodeConflict, "the policy is at version %d, not %d: read it again, and redo the change", now.Number(), *req.ifVersion)
	}
	next, warnings, err := edit(now)
	version := &store.Version{Author: req.author, Note: req.note, ChangedAt: time.Now().UTC().Truncate(time.Second), Reset: next == nil}
	inForce := stored.Startup.Policy
	if err == nil && next != nil {
		if inForce, _, err = next.Under(stored.Startup.Policy); err == nil {
			version.Policy, _, err = inForce.Under(&policy.Policy{}) // Locks stay with the start-up file.
		}
	}
	if err != nil {
		return nil, 0, badPolicy(err)
	}
	if err := etcd.RequireOfMembers(ctx, feature.OfPolicy(inForce)...); err != nil {
		return nil, 0, notUnderstood(err)
	}
	old := now.Policy.Notes()
	notes := slices.DeleteFunc(inForce.Notes(), func(note string) bool { return slices.Contains(old, note) })
	reply := &apiv1.PolicyChange{Version: now.Number(), Diff: view.Diff(now.Policy, inForce), Warnings: slices.Concat(warnings, notes)}
	if settled := now.FromAPI != version.Reset && len(now.Warnings) == 0; req.dryRun || len(reply.GetDiff()) == 0 && (settled || !whole) {
		return reply, 0, nil
	}
	if revision, err = etcd.AddVersion(ctx, stored, version); err != nil {
		return nil, 0, apierr.Unavailable("%v", err)
	} else if revision == 0 {
		return nil, 0, nil
	}
	reply.Version, reply.Changed = version.Number, true
	return reply, revision, nil
}

func notUnderstood(err error) *apiv1.Error {
	if _, tooOld := errors.AsType[*feature.MissingError](err); tooOld {
		return apierr.New(apiv1.CodeConflict, "%v", err)
	}
	return apierr.Unavailable("%v", err)
}

func badPolicy(err error) *apiv1.Error {
	if known := apiv1.AsError(err); known != nil {
		return known
	}
	bad := apierr.Invalid("%s", apierr.Summary(err))
	if at, ok := errors.AsType[*policy.Error](err); ok && at.Line > 0 {
		bad.Line, bad.Column = new(int32(at.Line)), new(int32(at.Column))
	}
	return bad
}

// spread waits for all leaders to have a change, and names those that do not say so.
func (p *policies) spread(ctx context.Context, revision int64) []string {
	leaders := p.router.leaders()
	warnings := make([]string, len(leaders))
	var asking sync.WaitGroup
	for i, l := range leaders {
		asking.Go(func() {
			_, err := callPeer(ctx, p.router.peers, l, spreadWait, func(ctx context.Context, conn *grpc.ClientConn) (*wire.Synced, error) {
				return wire.NewPeerClient(conn).AwaitPolicy(ctx, &wire.AwaitPolicyRequest{Revision: revision})
			})
			if err != nil {
				warnings[i] = fmt.Sprintf("leader %s has not confirmed the change; it applies it as soon as it can read etcd", l.Name)
			}
		})
	}
	asking.Wait()
	return slices.DeleteFunc(warnings, func(w string) bool { return w == "" })
}

func (p *policies) GetPolicy(_ context.Context, req *apiv1.GetPolicyRequest) (*apiv1.PolicyDocument, error) {
	rules := p.router.view.Now().Rules
	version, shown := cmp.Or(rules.Current, &store.Version{Reset: true}), rules.Policy
	if req.Version != nil {
		var err error
		if version, err = findVersion(rules, req.GetVersion()); err != nil {
			return nil, err
		}
		shown = cmp.Or(version.Policy, rules.Startup.Policy)
	}
	encoded, err := text.JSON(shown)
	doc := documentOf(version)
	doc.Policy, doc.Warnings = &apiv1.Json{Text: string(encoded)}, rules.Warnings
	switch policy.Format(req.GetFormat()) {
	case "", policy.FormatJSON:
	case policy.FormatSQL:
		doc.Text = new(shown.SQL())
	case policy.FormatYAML:
		doc.Text = new(string)
		*doc.Text, err = shown.YAML()
	default:
		return nil, apierr.Invalid("format cannot be %q: use yaml, sql or json", text.Clip(req.GetFormat()))
	}
	return doc, err
}

func documentOf(v *store.Version) *apiv1.PolicyDocument {
	doc := &apiv1.PolicyDocument{Version: v.Number, Source: "api", Author: v.Author, Note: v.Note}
	if v.Reset {
		doc.Source = "startup"
	}
	if v.Number > 0 {
		doc.ChangedAt = timestamppb.New(v.ChangedAt)
	}
	return doc
}

func (p *policies) ListPolicyVersions(context.Context, *apiv1.ListPolicyVersionsRequest) (*apiv1.ListPolicyVersionsResponse, error) {
	reply := &apiv1.ListPolicyVersionsResponse{}
	for _, v := range p.router.view.Now().Rules.History() {
		reply.Versions = append(reply.Versions, documentOf(v))
	}
	return reply, nil
}
