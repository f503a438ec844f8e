// Package process is what an agent and a leader have in common: a name, a gRPC
// server with health and reflection, an HTTP server with probes and metrics,
// gossip, and the store.
package process
