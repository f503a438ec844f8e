// Package wire is the protocol between leaders. It is not for clients, but
// leaders of different releases speak it during an upgrade, so fields are only
// ever added.
package wire
