// Package apiv1 is slotd's contract: the gRPC services of leaders and agents,
// their messages, and the error codes. The HTTP API carries the same messages
// as JSON.
//
// It imports only gRPC and protobuf.
package apiv1
