// Package e2e tests the built binary: separate processes on a real etcd, driven
// as users drive them. All traffic stays on loopback.
package e2e
