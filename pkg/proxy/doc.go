// Package proxy puts slotd in front of an engine that speaks HTTP, so that the engine
// needs no change.
//
// [Middleware] admits each request before a handler of yours sees it. [New] is a
// reverse proxy on top of it, which also sends a request to the node that was
// selected, and stops the query there if its ticket or its client goes.
//
// The proxy authenticates nobody. It believes what a request says of its user and
// workload, and leaves credentials to the engine; docs/proxy.md says what follows.
//
// Like package client, it imports neither etcd nor memberlist.
package proxy
