// Package system tests the image and compose.yaml under network faults, and the
// proxy in front of a real ClickHouse. Its tests
// have the build tag "system": run them with `make test-system`.
package system
