package apijson

import (
	"net/http"

	"google.golang.org/protobuf/proto"

	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

// Write sends m as the reply to an HTTP request.
func Write(w http.ResponseWriter, status int, m proto.Message) {
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.Header().Set("Cache-Control", "no-store")
	w.WriteHeader(status)
	_, _ = w.Write(append(Marshal(m), '\n')) // A caller that has left needs no answer.
}

// WriteError sends err with the status of its code.
func WriteError(w http.ResponseWriter, err *apiv1.Error) {
	status := err.HTTPStatus()
	if status == http.StatusTooManyRequests || status == http.StatusServiceUnavailable {
		w.Header().Set("Retry-After", "1")
	}
	Write(w, status, &apiv1.ErrorResponse{Error: err})
}
