package intake

import (
	"net"
	"time"
)

// Direct is the account of a member's stream that has a whole connection, without gRPC.
// A nil Direct has no limits.
type Direct struct{ call Call }

// OpenDirect keeps the connection for as long as it is open.
func OpenDirect(conn net.Conn) *Direct {
	d := &Direct{Call{conn: ConnAt(conn.LocalAddr()), class: Member}}
	d.call.conn.claim()
	d.call.conn.keep()
	return d
}

// Receive runs read, which takes in a message of so many bytes, under the members'
// budget and a deadline.
func (d *Direct) Receive(bytes int, read func() error) error {
	if d == nil {
		return read()
	}
	if refusal := d.call.take(bytes); refusal != nil {
		return refusal
	}
	defer d.call.give(bytes)
	defer time.AfterFunc(TransferWait, d.call.conn.shed).Stop()
	return read()
}
