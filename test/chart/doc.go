// Package chart tests the Helm chart without Kubernetes. The manifests are decoded
// strictly, and their pods run as Docker containers with what a kubelet would give them.
// `make test-system` runs it.
package chart
