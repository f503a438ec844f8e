// Package reservation is the ledger of one node's slots.
//
// A reservation holds slots for one attempt of one query. It is first reserved,
// under a TTL, then running, under a lease. The slots are divided into
// lanes, and reserved plus running slots never pass a lane's total, except by
// the overdraft of work that bypasses admission.
//
// Any call may arrive twice, late or out of order. A repeated call changes
// nothing more, and an attempt that was released, refused or has expired can
// never hold slots again.
//
// The ledger is pure: the caller passes the time, which should come from a
// monotonic clock, and does the locking. Package querier serves one over gRPC.
package reservation
