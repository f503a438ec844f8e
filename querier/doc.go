// Package querier is the agent of a querier node, for engines that embed it.
//
// The agent turns the node's CPU and memory into slots, registers in etcd, and
// serves leaders' reservations. When a sub-query arrives, the engine passes its
// ticket ID to [Agent.Lookup], and runs it under the reservation's context and
// within its allowance. Through [Reservation.Work] it shares the node's CPU and
// disks with other workloads, as the policy says.
//
// The package may import the etcd client, but not its server.
package querier
