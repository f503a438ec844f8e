// Package simulation has only tests. They run the real scheduler, arbiter core,
// uplink book, holds, ledgers and fenced commits on one thread and a virtual
// clock, under faults drawn from a seed. What joins those parts in a real process
// (goroutines, gRPC, timers) is modelled here, and tested in test/e2e.
//
// To replay a failure, with a log of all that happens:
//
//	go test ./leader/internal/simulation -run TestGuarantees -seed 1234
package simulation
