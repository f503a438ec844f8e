// Package apierr builds the errors of the API.
package apierr

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/slotd/slotd/internal/text"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

// New returns an error with one of the codes of package apiv1.
func New(code, format string, args ...any) *apiv1.Error {
	return &apiv1.Error{Code: code, Message: fmt.Sprintf(format, args...)}
}

// Invalid returns an invalid_argument error.
func Invalid(format string, args ...any) *apiv1.Error {
	return New(apiv1.CodeInvalidArgument, format, args...)
}

// Unavailable returns an unavailable error.
func Unavailable(format string, args ...any) *apiv1.Error {
	return New(apiv1.CodeUnavailable, format, args...)
}

// From returns the API error in err, or the nearest to it.
func From(err error) *apiv1.Error {
	if known := apiv1.AsError(err); known != nil {
		return known
	}
	if errors.Is(err, context.Canceled) || errors.Is(err, context.DeadlineExceeded) {
		return Unavailable("%v", err)
	}
	return New(apiv1.CodeInternal, "%v", err)
}

// FromCall turns the error of a gRPC call to whom into an API error. What the
// other side did not say itself means that it is out of reach.
func FromCall(whom string, err error) *apiv1.Error {
	if known := apiv1.AsError(err); known != nil {
		return known
	}
	s := status.Convert(err)
	if s.Code() == codes.ResourceExhausted {
		return New(apiv1.CodeTooLarge, "%s", s.Message())
	}
	return Unavailable("cannot reach %s: %s", whom, s.Message())
}

// MaxMessageBytes bounds what a holder may say of its query's end.
const MaxMessageBytes = 1024

// Summary returns err's text in a form that a ticket can carry.
func Summary(err error) string {
	words := fmt.Sprint(err)
	return strings.ToValidUTF8(words[:min(len(words), MaxMessageBytes)], "")
}

// NoTicket returns the not_found error for a ticket.
func NoTicket(id string) *apiv1.Error {
	return New(apiv1.CodeNotFound, "there is no ticket %q: the ID is wrong, it ended too long ago, or its leader has stopped", text.Clip(id))
}
