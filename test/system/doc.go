// Package system tests the image and compose.yaml under network faults. Its tests
// have the build tag "system": run them with `make test-system`.
package system
