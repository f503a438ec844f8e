// Package scheduler decides which query runs next, and on which nodes. On a node,
// [Resource] decides in the same way whose turn it is at the CPU or a disk.
//
// It is pure: events and the time go in, decisions come out. It has no
// goroutines, clock or I/O, and the same calls give the same decisions. It may
// import only other pure packages.
//
// # Words
//
// A workload is a node of the policy tree, and queries wait in its leaves. (One
// with children has a hidden leaf, for queries that are directly under it.) A
// quota counts one organization or user in one workload. An actor is one level
// of a fair queue. A line is the waiters that nothing can tell apart but their
// order; only its head is ever looked at.
//
// # Whose turn it is
//
// Each leaf offers its first line: the oldest, or in a fair queue the next in
// turn (actor.go). Each workload passes on the best of its children's offers, by
// guarantee, priority and weight (turn.go), unless one of its limits holds that
// offer (limits.go, reserve.go). Then nothing below it goes, so that narrow queries cannot
// keep a wide one out of a shared budget.
//
// A line that only its own quota holds is passed. So is one whose nodes are full,
// but once its turn has come it claims them: slots that free up there are kept
// for it (claim.go).
//
// # Parking
//
// Walking the queue for a waiter that fits would cost its length at every
// release. Instead a blocked line is parked at a gate, which stands for what
// blocks it (gate.go). When that frees up, the gate rejoins its leaf's ready heap,
// ranked by its first line, and when it closes again it leaves in one step,
// however many lines it holds. A line moves only when one cause has cleared and
// another still blocks it, and only so many do at a time (rest.go).
//
// # Use
//
// Report events with SetPolicy, SetNodes, Enqueue, Requeue, Restore and Remove.
// After any of them, and at WakeAt, call Next until it has no decision.
package scheduler
