//go:build !linux

package transport

import "net"

func quicken(conn net.Conn) net.Conn { return conn }
