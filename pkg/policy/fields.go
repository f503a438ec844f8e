package policy

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/slotd/slotd/internal/setting"
	"github.com/slotd/slotd/internal/text"
)

// field is one setting of a T. Every reader and writer, and validation, go
// through the tables in settings.go, so the formats cannot drift apart.
type field[T any] struct {
	name string
	// get returns the value, and whether it is set.
	get func(*T) (literal, bool)
	// set's error says only what is allowed.
	set func(*T, literal) error
	// numeric settings can be overridden.
	numeric bool
}

type fields[T any] []field[T]

// aliases are ClickHouse's older names.
var aliases = map[string]string{
	"max_requests": "max_io_requests", "max_cost": "max_bytes_inflight", "max_speed": "max_bytes_per_second", "max_burst": "max_burst_bytes",
}

func (fs fields[T]) find(name string) (field[T], bool) {
	if current, ok := aliases[name]; ok {
		name = current
	}
	if i := slices.IndexFunc(fs, func(f field[T]) bool { return f.name == name }); i >= 0 {
		return fs[i], true
	}
	return field[T]{}, false
}

func (fs fields[T]) names() []string {
	names := make([]string, len(fs))
	for i, f := range fs {
		names[i] = f.name
	}
	return names
}

// assignment is "name = value", with where each stands in its file.
type assignment struct {
	name            string
	value           literal
	nameAt, valueAt position
}

// assign makes the assignment. others are further names that would have been valid.
func (fs fields[T]) assign(target *T, a assignment, others ...string) (field[T], error) {
	f, ok := fs.find(a.name)
	if !ok {
		return f, a.nameAt.errorf("unknown setting %q; %s", text.Clip(a.name), nearest(a.name, append(fs.names(), others...)))
	}
	if err := f.set(target, a.value); err != nil {
		return f, a.valueAt.errorf("%s cannot be %q: %v", a.name, text.Clip(a.value.text), err)
	}
	return f, nil
}

// check holds a struct that was not read from a file to the same rules.
func (fs fields[T]) check(target *T) (errs error) {
	for _, f := range fs {
		if value, isSet := f.get(target); isSet {
			_, err := fs.assign(new(T), assignment{name: f.name, value: value})
			errs = errors.Join(errs, err)
		}
	}
	return errs
}

// override makes the assignment in o instead of in a workload.
func override(fs fields[Workload], o *Overrides, a assignment) error {
	f, err := fs.assign(&Workload{}, a)
	if err != nil {
		return err
	}
	if !f.numeric {
		return a.nameAt.errorf("%s cannot be FOR a resource: set it for the whole workload", a.name)
	}
	value, _ := a.value.float()
	put(o, f.name, value)
	return nil
}

// nearest ends a message about an unknown name. It lists no more than a few.
func nearest(name string, known []string) string {
	const mostListed = 8
	if len(known) <= mostListed {
		return text.Choices(name, known)
	}
	closest, _ := text.Nearest(name, known)
	return fmt.Sprintf("did you mean %q?", closest)
}

// maxAmount is where float64 stops counting in ones.
const maxAmount = 1 << 53

func intField[T any](name string, most int64, at func(*T) *int) field[T] {
	return field[T]{
		name: name, numeric: true,
		get: func(t *T) (literal, bool) { return literal{strconv.Itoa(*at(t)), numeric}, *at(t) != 0 },
		set: func(t *T, l literal) error {
			f, ok := l.whole()
			if !ok || f < 0 || f > float64(most) {
				return fmt.Errorf("use a whole number from 0 to %d", most)
			}
			*at(t) = int(f)
			return nil
		},
	}
}

func parseFloat(l literal, least, most float64) (float64, error) {
	f, ok := l.float()
	if !ok || f < least || f > most {
		return 0, fmt.Errorf("use a number from %s to %s", number(least).text, number(most).text)
	}
	return f, nil
}

func floatField[T any](name string, least, most float64, at func(*T) *float64) field[T] {
	return field[T]{
		name: name, numeric: true,
		get: func(t *T) (literal, bool) { return number(*at(t)), *at(t) != 0 },
		set: func(t *T, l literal) (err error) { *at(t), err = parseFloat(l, least, most); return err },
	}
}

// burstField is a number for which 0 differs from unset.
func burstField(name string, at func(*Workload) **float64) field[Workload] {
	return field[Workload]{
		name: name, numeric: true,
		get: func(w *Workload) (literal, bool) {
			if *at(w) == nil {
				return literal{}, false
			}
			return number(**at(w)), true
		},
		set: func(w *Workload, l literal) error {
			f, err := parseFloat(l, 0, maxAmount)
			*at(w) = &f
			return err
		},
	}
}

func boolField[T any](name string, at func(*T) *bool) field[T] {
	return field[T]{
		name: name,
		get:  func(t *T) (literal, bool) { return literal{"true", bare}, *at(t) },
		set:  func(t *T, l literal) (err error) { *at(t), err = setting.Bool(l.text); return err },
	}
}

func wordField[W ~string](name string, at func(*Workload) *W, words ...W) field[Workload] {
	return field[Workload]{
		name: name,
		get:  func(w *Workload) (literal, bool) { return literal{string(*at(w)), verbatim}, *at(w) != "" },
		set: func(w *Workload, l literal) (err error) {
			// A struct is not rewritten, so its words have to be exact already.
			if *at(w), err = setting.OneOf(words...)(l.text); err == nil && l.kind == verbatim && string(*at(w)) != l.text {
				return fmt.Errorf("write it as %q", *at(w))
			}
			return err
		},
	}
}

// referenceField names a workload. Validate checks that it exists.
func referenceField(name string, at func(*Policy) *string) field[Policy] {
	return field[Policy]{
		name: name,
		get:  func(p *Policy) (literal, bool) { return literal{*at(p), quoted}, *at(p) != "" },
		set:  func(p *Policy, l literal) (err error) { *at(p), err = l.word(); return err },
	}
}

func isReference(f field[Policy]) bool {
	return strings.HasSuffix(f.name, "_workload") && f.name != strictName
}
