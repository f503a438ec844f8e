package apiv1

import (
	"time"

	"google.golang.org/protobuf/types/known/durationpb"
)

// What a request gets that names no timeout or no lease, and the longest timeout.
const (
	MaxTimeout     = 24 * time.Hour
	DefaultTimeout = 10 * time.Minute
	DefaultLease   = 10 * time.Second
)

// Query describes a query to the Go libraries. Every field is optional.
type Query struct {
	// Workload names the workload to run in. Without it, Kind and ScanBytes decide.
	Workload string
	// Kind is background work if it is "alert", "report" or "derived_stream".
	Kind string
	// Org and User are what the caps count by. An empty one is not capped.
	Org, User string
	// Actor says who asks within the organization, from the general to the particular.
	Actor []string
	// StreamType and Stream, with Org, choose the nodes under selection by stream.
	StreamType, Stream string
	ScanBytes          int64
	// Label is free text, such as a trace ID.
	Label string
	// Timeout is how long the query may wait, if its workload's queue_timeout_ms is
	// not less. Without either it is DefaultTimeout.
	Timeout time.Duration
	// Lease is how long its slots outlive a holder that dies: DefaultLease if 0.
	Lease time.Duration
}

// Request returns the query as a message.
func (q Query) Request() *AdmitRequest {
	return &AdmitRequest{
		Workload: q.Workload, Kind: q.Kind, Org: q.Org, User: q.User, Actor: q.Actor,
		StreamType: q.StreamType, Stream: q.Stream, ScanBytes: q.ScanBytes, Label: q.Label,
		Timeout: durationpb.New(q.Timeout), Lease: durationpb.New(q.Lease),
	}
}

// Ended reports whether a ticket in this state is over for good.
func (x TicketState) Ended() bool { return x > TicketState_TICKET_STATE_RUNNING }
