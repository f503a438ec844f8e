// Package arbiter orders the cluster's queue and spends its budgets, on the one
// leader that etcd has elected.
//
// Leaders that each counted in etcd would retry against each other at every
// admission, and could agree on no order. One writer can do both, and can put
// many grants in one transaction. Its memory is only a cache: a grant is in
// etcd before its query starts, waiters are kept by their leaders, and the next
// arbiter rebuilds everything from those two. account.go has what it does when etcd
// has lost keys, and final.go how an end is kept from being undone.
//
// [Core] is the protocol, and is pure. [Arbiter] gives it an election, a clock,
// streams and etcd.
package arbiter
