package store

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/slotd/slotd/internal/feature"
	"github.com/slotd/slotd/pkg/policy"
)

const (
	policyDir  = "policy/"
	startupKey = "policy/startup"
	currentKey = "policy/current"
	historyDir = "policy/history/"

	// KeptVersions is how many versions the history has.
	KeptVersions = 50
)

// needs lets a member tell a policy of a later release from a damaged one.
type needs struct {
	Needs feature.Set `json:"needs,omitempty"`
}

func (n needs) checkUnderstood() error { return feature.Own().Require("this process", n.Needs...) }

// Startup is the policy that a leader was started with.
type Startup struct {
	format
	PublishedBy string         `json:"published_by"`
	PublishedAt time.Time      `json:"published_at"`
	Policy      *policy.Policy `json:"policy"`
	needs
}

func (s *Startup) check() error {
	if s.Policy == nil {
		return errors.New("it has no policy")
	}
	return cmp.Or(s.checkUnderstood(), s.Policy.Validate())
}

// Version is a policy that was set through the API.
type Version struct {
	format
	Number    int64     `json:"version"`
	Author    string    `json:"author"`
	Note      string    `json:"note"`
	ChangedAt time.Time `json:"changed_at"`
	// Reset hands back to the start-up policy. Policy is nil then.
	Reset  bool           `json:"reset,omitempty"`
	Policy *policy.Policy `json:"policy,omitempty"`
	needs
}

func (v *Version) check() error {
	switch {
	case v.Number < 1 || v.Number > 1<<53 || v.Reset == (v.Policy != nil):
		return errors.New("it needs a version, and either a policy or reset")
	case v.Reset:
		return nil
	}
	return cmp.Or(v.checkUnderstood(), v.Policy.Validate())
}

// decodePolicy also refuses unknown fields: a misspelt limit, or one of a later
// release, must not pass for no limit.
func decodePolicy(value []byte, r record) error {
	if err := decode(value, r); err != nil {
		return err
	}
	strict := json.NewDecoder(bytes.NewReader(value))
	strict.DisallowUnknownFields()
	return strict.Decode(r)
}

// Policies is what etcd says of the policy. In place of a key that is damaged or
// deleted, it has the last good value.
type Policies struct {
	Startup *Startup
	// Current is nil if the policy has never been changed.
	Current *Version
	// Faults describes the damage.
	Faults []string
	// TooNew is not nil if the current version needs a feature that this release lacks.
	TooNew error
	// Revision is that of the last write to the current version, or 0.
	Revision int64

	history []pair // oldest first
	newest  int64
	// startupRevision is that of the last write to the start-up policy, or 0.
	startupRevision int64
}

// restored reports whether a fresh list of the keys is from before p. Then p is no
// fallback, or it would undo the restore. It goes by the keys, because etcd's revision
// may have caught up. An etcd without a start-up policy was emptied, not restored.
func (p Policies) restored(s *Store, keys map[string]pair) bool {
	startup, present := keys[s.prefix+startupKey]
	if !present {
		return false
	}
	if startup.modified < p.startupRevision {
		return true
	}
	// A current version that was only deleted is still in the history.
	_, recorded := keys[s.historyKey(p.Number())]
	return p.Current != nil && !recorded && keys[s.prefix+currentKey].modified < max(p.Revision, 1)
}

// next returns the state that the keys give, falling back on p.
func (p Policies) next(s *Store, keys map[string]pair) Policies {
	next := Policies{Startup: p.Startup, Revision: keys[s.prefix+currentKey].modified, startupRevision: keys[s.prefix+startupKey].modified}
	for _, key := range slices.Sorted(maps.Keys(keys)) {
		if number, err := strconv.ParseInt(strings.TrimPrefix(key, s.prefix+historyDir), 10, 54); err == nil {
			next.history, next.newest = append(next.history, keys[key]), max(next.newest, number)
		}
	}
	read := func(key string, into record) error {
		if found, ok := keys[s.prefix+key]; ok {
			return decodePolicy(found.value, into)
		}
		return errors.New("it is missing")
	}
	startup := &Startup{}
	if err := read(startupKey, startup); err != nil {
		next.Faults = append(next.Faults, fmt.Sprintf("the key %s is ignored (%v); the last good one holds until a leader starts", s.prefix+startupKey, err))
	} else {
		next.Startup = startup
	}
	next.Current = &Version{}
	if err := read(currentKey, next.Current); err != nil {
		if _, tooNew := errors.AsType[*feature.MissingError](err); tooNew {
			next.TooNew = fmt.Errorf("cannot follow version %d of the policy: %w, or change the policy through a newer leader", next.Current.Number, err)
		}
		versions := append([]*Version{nil}, next.History()...)
		if next.Current = versions[len(versions)-1]; p.Current != nil && p.Number() >= next.Number() {
			next.Current = p.Current
		}
		if next.Current != nil || next.Revision != 0 {
			next.Faults = append(next.Faults, fmt.Sprintf("the key %s is ignored (%v); version %d stays in force, and `slotd policy rollback %[3]d` mends the key",
				s.prefix+currentKey, err, next.Number()))
		}
	}
	return next
}

// InForce puts the layers together: the start-up file's locked entries, then the
// version set through the API, then the start-up policy, which must be there.
func (p Policies) InForce() (_ *policy.Policy, fromAPI bool, warnings []string) {
	v := p.Current
	if v == nil || v.Reset {
		return p.Startup.Policy, false, nil
	}
	merged, overruled, err := v.Policy.Under(p.Startup.Policy)
	if err != nil {
		merged, warnings = p.Startup.Policy, append(warnings, fmt.Sprintf("version %d of the policy is not in force: %v", v.Number, err))
	}
	if len(overruled) > 0 {
		warnings = append(warnings, fmt.Sprintf("the start-up file's locked entries overrule version %d of the policy on %q", v.Number, overruled))
	}
	return merged, err == nil, warnings
}

// Number returns the number of the version in force, or 0.
func (p Policies) Number() int64 { return cmp.Or(p.Current, &Version{}).Number }

// History returns the versions that can be read, oldest first.
func (p Policies) History() (versions []*Version) {
	for _, found := range p.history {
		if v := (&Version{}); decodePolicy(found.value, v) == nil {
			versions = append(versions, v)
		}
	}
	return versions
}

func (p Policies) inHistory() bool {
	return slices.ContainsFunc(p.History(), func(v *Version) bool { return v.Number == p.Number() })
}

func (s *Store) historyKey(number int64) string {
	return fmt.Sprintf("%s%s%010d", s.prefix, historyDir, number)
}

// ReadPolicies reads the policy afresh. known is the fallback for damaged keys.
func (s *Store) ReadPolicies(ctx context.Context, known Policies) (Policies, error) {
	pairs, err := s.kv.list(ctx, s.span(policyDir))
	if err != nil {
		return known, fmt.Errorf("cannot read the policy from etcd: %w", err)
	}
	keys := map[string]pair{}
	for _, p := range pairs {
		keys[p.key] = p
	}
	if known.restored(s, keys) {
		known = Policies{Startup: known.Startup}
	}
	return known.next(s, keys), nil
}

// WatchPolicies calls apply now and after each change, until ctx ends.
func (s *Store) WatchPolicies(ctx context.Context, known Policies, apply func(Policies)) {
	s.watchPolicies(ctx, known, func(p Policies, _ map[string]pair) { apply(p) })
}

// FollowPolicies is WatchPolicies for a leader, which also mends damaged keys.
func (s *Store) FollowPolicies(ctx context.Context, known Policies, apply func(Policies)) {
	mended := ""
	s.watchPolicies(ctx, known, func(known Policies, keys map[string]pair) {
		apply(known)
		// Leaders that remember different edits must not overwrite each other for ever.
		if damage := fmt.Sprint(known.Faults, known.Revision, len(keys)); len(known.Faults) > 0 && (damage != mended || !known.inHistory()) {
			mended = damage
			s.keepLastGood(ctx, known, keys)
		}
	})
}

func (s *Store) watchPolicies(ctx context.Context, known Policies, apply func(Policies, map[string]pair)) {
	keys := map[string]pair{}
	s.kv.follow(ctx, s.span(policyDir), func(changes []pair, reset bool) {
		if reset {
			clear(keys)
		}
		for _, p := range changes {
			if keys[p.key] = p; p.created == 0 {
				delete(keys, p.key)
			}
		}
		if reset && known.restored(s, keys) {
			was := known.Number()
			known = Policies{Startup: known.Startup}.next(s, keys)
			s.log.Warn("etcd has an earlier policy, as after a restore; that is in force now, and later changes are lost", "version", known.Number(), "was", was)
		} else {
			known = known.next(s, keys)
		}
		apply(known, keys)
	})
}

// keepLastGood writes what only memory has now, because a leader that starts
// needs it too. It leaves a damaged current version for its author to see. Errors
// do not matter much: the other leaders try too.
func (s *Store) keepLastGood(ctx context.Context, known Policies, keys map[string]pair) {
	if v := known.Current; v != nil {
		if value, err := encode(new(*v)); err == nil && !bytes.Equal(value, keys[s.historyKey(v.Number)].value) {
			_, _ = s.kv.txn(ctx, guard{key: s.prefix + currentKey, revision: known.Revision, modified: true}, write{key: s.historyKey(v.Number), value: value})
		}
	}
	if value, err := encode(new(*known.Startup)); err == nil && keys[s.prefix+startupKey].created == 0 {
		_, _ = s.kv.txn(ctx, guard{key: s.prefix + startupKey}, write{key: s.prefix + startupKey, value: value})
	}
}

// PublishStartup makes p the cluster's start-up policy.
func (s *Store) PublishStartup(ctx context.Context, p Startup) error {
	p.Needs = feature.OfPolicy(p.Policy)
	value, err := encode(&p)
	if err == nil {
		err = s.kv.put(ctx, s.prefix+startupKey, value)
	}
	if err != nil {
		return fmt.Errorf("cannot write the policy to etcd: %w", err)
	}
	return nil
}

// AddVersion gives v the next number and puts it in force, unless the policy has
// changed since it was read. It returns the revision of the write, or 0.
func (s *Store) AddVersion(ctx context.Context, read Policies, v *Version) (revision int64, _ error) {
	v.Number = max(read.newest, read.Number()) + 1
	v.Needs = feature.OfPolicy(v.Policy)
	value, err := encode(v)
	if err != nil {
		return 0, err
	}
	writes := []write{{key: s.prefix + currentKey, value: value}, {key: s.historyKey(v.Number), value: value}}
	for _, old := range read.history[:min(max(len(read.history)+1-KeptVersions, 0), maxTxnWrites/2)] {
		writes = append(writes, write{key: old.key})
	}
	result, err := s.kv.txn(ctx, guard{key: s.prefix + currentKey, revision: read.Revision, modified: true}, writes...)
	if err != nil {
		return 0, fmt.Errorf("etcd did not confirm the change, which may or may not apply; see the policy's history: %w", err)
	}
	if !result.applied {
		return 0, nil
	}
	return result.revision, nil
}
