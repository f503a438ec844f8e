package policy

import (
	"errors"
	"fmt"
)

// Error is a fault at a place in a policy's text.
type Error struct {
	// Line and Column count from 1, the column in characters.
	Line, Column int
	Message      string
}

func (e *Error) Error() string {
	if e.Line == 0 {
		return e.Message
	}
	return fmt.Sprintf("line %d, column %d: %s", e.Line, e.Column, e.Message)
}

// position is a place in a text. The zero value is none.
type position struct{ line, column int }

func (at position) errorf(format string, args ...any) *Error {
	return &Error{at.line, at.column, fmt.Sprintf(format, args...)}
}

// after returns the position at the end of text that begins at at.
func (at position) after(text string) position {
	for _, r := range text {
		if at.column++; r == '\n' {
			at = position{at.line + 1, 1}
		}
	}
	return at
}

// faultError is what Validate finds wrong with one part of a policy.
type faultError struct {
	part part
	err  error
}

func (f *faultError) Error() string { return f.err.Error() }

// part is a workload or a resource, a setting of the policy, or a pin.
type part struct{ kind, name string }

const partEntity, partSetting, partPin = "entity", "setting", "pin"

func faultf(kind, name, format string, args ...any) error {
	return &faultError{part{kind, name}, fmt.Errorf(format, args...)}
}

// places remembers where a reader found each part.
type places map[part]position

// locate gives a fault the position of its part, or else fallback.
func (p places) locate(err error, fallback position) error {
	fault, ok := errors.AsType[*faultError](err)
	if !ok {
		return err
	}
	if at, known := p[fault.part]; known {
		fallback = at
	}
	return fallback.errorf("%v", fault)
}
