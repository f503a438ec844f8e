package setting

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/slotd/slotd/internal/text"
)

// Env is a set of environment variables that collects the errors made in
// reading it, so that one start-up reports every wrong setting.
type Env struct {
	values map[string]string
	errs   []error
}

// NewEnv takes NAME=value pairs, as os.Environ returns them.
func NewEnv(environ []string) *Env {
	env := &Env{values: make(map[string]string, len(environ))}
	for _, pair := range environ {
		name, value, _ := strings.Cut(pair, "=")
		env.values[name] = value
	}
	return env
}

// Lookup returns a variable's text. An empty variable counts as unset, because
// templates render a missing value that way.
func (e *Env) Lookup(name string) (string, bool) {
	value := e.values[name]
	return value, Clean(value) != ""
}

// Names returns the names of all variables, sorted.
func (e *Env) Names() []string { return slices.Sorted(maps.Keys(e.values)) }

// Err returns the errors of all reads so far.
func (e *Env) Err() error { return errors.Join(e.errs...) }

// WrongError is the refusal of a setting: its name, its value, what is allowed.
type WrongError struct {
	Name, Value string
	Allowed     error
}

func (e *WrongError) Error() string {
	return fmt.Sprintf("%s=%q is not allowed: %v", e.Name, text.Clip(Clean(e.Value)), e.Allowed)
}

// Wrong returns a *WrongError.
func Wrong(name, value string, allowed error) error { return &WrongError{name, value, allowed} }

// Var is an environment variable.
type Var[T any] struct {
	Name    string
	Default T
	parse   Parser[T]
}

// In returns the variable's value in env, or its default if it is unset or wrong.
func (v Var[T]) In(env *Env) T {
	typed, ok := env.Lookup(v.Name)
	if !ok {
		return v.Default
	}
	value, err := v.parse(typed)
	if err != nil {
		env.errs = append(env.errs, Wrong(v.Name, typed, err))
		return v.Default
	}
	return value
}

// SetIn reports whether env gives the variable a value.
func (v Var[T]) SetIn(env *Env) bool {
	_, ok := env.Lookup(v.Name)
	return ok
}
