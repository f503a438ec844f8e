// Package transport connects slotd's processes: listeners, gRPC settings, the
// outbox that turns messages into batches, and an in-memory network for local
// mode. It knows nothing of what is said.
package transport
