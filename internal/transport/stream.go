package transport

import (
	"bufio"
	"encoding/binary"
	"fmt"
	"io"
	"net"

	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/slotd/slotd/internal/intake"
)

// Stream carries encoded protobuf messages. One goroutine may send while another
// receives.
type Stream interface {
	Send(message []byte) error
	// Receive returns a message that is valid until it is called again.
	Receive() ([]byte, error)
}

// frames is a direct stream. Each message follows its length in four bytes.
type frames struct {
	conn   net.Conn
	reader *bufio.Reader
	most   int
	out    []byte
	// account is nil on a client, and until a server has let the client in.
	account *intake.Direct
}

func appendFrame(b, message []byte) []byte {
	return append(binary.BigEndian.AppendUint32(b, uint32(len(message))), message...)
}

func (f *frames) Send(message []byte) error {
	frame := appendFrame(f.out[:0], message)
	if cap(frame) <= 2*f.reader.Size() {
		f.out = frame
	}
	_, err := f.conn.Write(frame)
	return err
}

func (f *frames) Receive() ([]byte, error) {
	header, err := f.take(4)
	if err != nil {
		return nil, err
	}
	size := binary.BigEndian.Uint32(header)
	if size > uint32(f.most) {
		return nil, fmt.Errorf("a message of %d bytes is over the limit of %d", size, f.most)
	}
	return f.take(int(size))
}

func (f *frames) take(size int) ([]byte, error) {
	if size > f.reader.Size() {
		var taken []byte
		err := f.account.Receive(size, func() error {
			taken = make([]byte, size)
			_, err := io.ReadFull(f.reader, taken)
			return err
		})
		return taken, err
	}
	taken, err := f.reader.Peek(size)
	if err == nil {
		_, err = f.reader.Discard(size)
	}
	return taken, err
}

// GRPCStream is either end of a gRPC stream as a Stream. To an empty message all
// fields are unknown, and protobuf passes those through as they are.
type GRPCStream struct {
	Of interface {
		SendMsg(m any) error
		RecvMsg(m any) error
	}
}

// Send implements Stream.
func (g GRPCStream) Send(message []byte) error {
	carrier := &emptypb.Empty{}
	carrier.ProtoReflect().SetUnknown(message)
	return g.Of.SendMsg(carrier)
}

// Receive implements Stream.
func (g GRPCStream) Receive() ([]byte, error) {
	carrier := &emptypb.Empty{}
	err := g.Of.RecvMsg(carrier)
	return carrier.ProtoReflect().GetUnknown(), err
}
