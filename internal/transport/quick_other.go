//go:build !linux

package transport

import (
	"net"
	"syscall"
)

func quicken(conn net.Conn) net.Conn { return conn }

func boundRetransmits(string, string, syscall.RawConn) error { return nil }
