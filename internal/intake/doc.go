// Package intake bounds what callers can make a process hold, so that no caller can
// take from the others what they need to renew, release and probe.
//
// Three things are scarce, and each has one rule:
//
//   - Connections. A full listener makes room by closing a connection on which the
//     process is doing no work.
//   - Bytes of requests and replies. They are charged to a budget, which first refuses
//     the connections that hold much, and then closes the one that holds the most.
//   - Places to wait. A call that may wait long needs one, and an owner gets only a
//     part of those that are free. No wait is ever ended to make room.
//
// A [Call] is a request's account with all three. The package does not know who may
// call what: package auth tells it.
package intake
