// Package scheduler decides which query runs next, and on which nodes.
//
// It is pure: events and the time go in, decisions come out. It has no
// goroutines, clock or I/O, and the same calls give the same decisions. It may
// import only other pure packages.
//
// # Words
//
// A workload is a node of the policy tree; queries wait and run in its leaves.
// A quota counts the running queries of one organization or user in one
// workload. A line is the waiters that nothing can tell apart but their order:
// same leaf, organization, user and placement key. Only a line's head is ever
// looked at.
//
// # Order
//
// The oldest waiter goes first, with two exceptions. A waiter held only by its
// own quota is passed. So is one whose nodes are full, but it claims them: the
// slots that free up there are kept from younger waiters. A node has one claim
// per leaf at most. A waiter held by a workload's limit is never passed within
// that workload.
//
// # Parking
//
// Walking the queue for a waiter that fits would cost its length at every
// release. Instead a blocked line is parked at a gate, which stands for what
// blocks it: a quota or a node. When that frees up, the gate rejoins its leaf's
// ready heap, ranked by its oldest line, and when it closes again it leaves in
// one step, however many lines it holds. A line moves only when one cause has
// cleared and another still blocks it.
//
// # Use
//
// Report events with SetPolicy, SetNodes, Enqueue, Restore and Remove. After
// any of them, call Next until it has nothing to grant.
package scheduler
