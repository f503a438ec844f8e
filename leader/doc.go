// Package leader admits queries, for search coordinators that embed it.
//
// [Leader.Admit] classifies a query, waits for its turn under the cluster's
// limits, and reserves slots on all its nodes or none. The [Ticket] names those
// nodes, is renewed in the background, and has a context that ends if the slots
// are lost. [Start] joins a cluster; [StartLocal] needs neither etcd nor a network.
//
// Every leader also serves the gRPC API, and optionally the HTTP API, and stands
// for election as the arbiter.
//
// The path of a query is in admit.go. The package may import the etcd client,
// but not its server.
package leader
