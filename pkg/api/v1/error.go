package apiv1

import (
	"errors"
	"net/http"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

// The codes of an Error.
const (
	CodeInvalidArgument = "invalid_argument"
	CodeUnknownWorkload = "unknown_workload"
	CodeUnauthenticated = "unauthenticated"
	CodeForbidden       = "forbidden"
	CodeNotFound        = "not_found"
	CodeCancelled       = "cancelled"     // someone cancelled the ticket
	CodeConflict        = "conflict"      // someone else changed the policy first
	CodeLost            = "lost"          // the ticket no longer holds its slots
	CodeTooLarge        = "too_large"     // the request is over a size limit
	CodeNeverFits       = "never_fits"    // even an idle cluster could not run the query
	CodeUserLimit       = "user_limit"    // the user runs as many queries as they may
	CodeQueueFull       = "queue_full"    // too many queries wait already
	CodeQueueTimeout    = "queue_timeout" // a limit held the query until its timeout
	CodeUnavailable     = "unavailable"   // etcd, the arbiter, a leader or an agent is out of reach
	CodeInternal        = "internal"
)

type statuses struct {
	http int
	grpc codes.Code
}

var statusesByCode = map[string]statuses{
	CodeInvalidArgument: {http.StatusBadRequest, codes.InvalidArgument},
	CodeUnknownWorkload: {http.StatusBadRequest, codes.InvalidArgument},
	CodeUnauthenticated: {http.StatusUnauthorized, codes.Unauthenticated},
	CodeForbidden:       {http.StatusForbidden, codes.PermissionDenied},
	CodeNotFound:        {http.StatusNotFound, codes.NotFound},
	CodeCancelled:       {http.StatusConflict, codes.Aborted},
	CodeConflict:        {http.StatusConflict, codes.Aborted},
	CodeUserLimit:       {http.StatusTooManyRequests, codes.ResourceExhausted},
	CodeLost:            {http.StatusGone, codes.FailedPrecondition},
	CodeTooLarge:        {http.StatusRequestEntityTooLarge, codes.InvalidArgument},
	CodeNeverFits:       {http.StatusUnprocessableEntity, codes.FailedPrecondition},
	CodeQueueFull:       {http.StatusTooManyRequests, codes.ResourceExhausted},
	CodeQueueTimeout:    {http.StatusTooManyRequests, codes.ResourceExhausted},
	CodeUnavailable:     {http.StatusServiceUnavailable, codes.Unavailable},
}

func (x *Error) statuses() statuses {
	if s, ok := statusesByCode[x.GetCode()]; ok {
		return s
	}
	return statuses{http.StatusInternalServerError, codes.Internal}
}

// Error returns the code and the message.
func (x *Error) Error() string { return x.GetCode() + ": " + x.GetMessage() }

// HTTPStatus returns the status with which the HTTP API reports the error.
func (x *Error) HTTPStatus() int { return x.statuses().http }

// GRPCStatus returns the status with which the gRPC API reports the error. The
// Error itself is among its details.
func (x *Error) GRPCStatus() *status.Status {
	plain := status.New(x.statuses().grpc, x.Error())
	if detailed, err := plain.WithDetails(x); err == nil {
		return detailed
	}
	return plain
}

// AsError returns the Error in err's chain or in its gRPC status, or nil. Since
// getters accept nil, AsError(err).GetCode() is safe for any err.
func AsError(err error) *Error {
	if found, ok := errors.AsType[*Error](err); ok {
		return found
	}
	for _, detail := range status.Convert(err).Details() {
		if found, ok := detail.(*Error); ok {
			return found
		}
	}
	return nil
}
