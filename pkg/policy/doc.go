// Package policy describes who may run how much: a tree of workloads with their
// limits, and the rules that sort queries into them.
//
// A policy comes from [Preset], from a file in YAML, JSON, SQL, XML or .env form
// ([ReadFile]), or is written as a struct. [Policy.Exec] changes one with SQL,
// and [Policy.YAML] and [Policy.SQL] write it so that it loads again. Its JSON
// form is what etcd keeps.
//
// The package imports neither etcd nor gRPC.
package policy
