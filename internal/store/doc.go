// Package store is all that slotd keeps in etcd. No other package names a key.
//
// Under /slotd/<cluster>/, each value one line of JSON with a format_version:
//
//	nodes/<name>     an agent, under its lease
//	leaders/<name>   a leader, under its lease
//	arbiter          the elected leader, under a lease; its create revision is the term
//	policy/startup   the policy of the leader that started last
//	policy/current   the latest version that was set through the API
//	policy/history/<version>
//	rate-limited     present once a query has been granted under a rate limit
//	tickets/<id>     a granted ticket, written only by the arbiter, fenced by its term
//	journal/<name>   likewise, a batch of grants that are too young to have keys
//	tally            written with each commit, to show the next arbiter whether any are missing
//	write-off/<instance>  put by an operator, to end the wait for a stopped leader
//
// The same code runs on a map in memory for local mode. The package may import
// etcd's API, but not its server.
package store
