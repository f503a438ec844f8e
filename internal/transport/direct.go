package transport

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"io"
	"net"
	"os"
	"sync"
	"time"

	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/peer"

	"github.com/slotd/slotd/internal/intake"
)

// A direct stream is the messages of one gRPC stream without HTTP/2, on the gRPC
// port and under the same TLS. gRPC passes each message through three goroutines
// on either side, which doubles the cost of a small one.
//
// The client sends greeting and then a message with its metadata as JSON. The server
// answers with greeting, or refuses by closing the connection. It gives no reason:
// the client then makes the gRPC call, which does, and which an older server takes.
const (
	greeting         = "slotd direct 1\n"
	maxMetadataBytes = 16 << 10
)

// readBufferBytes is a server's for each connection, whichever protocol that speaks.
const readBufferBytes = 16 << 10

// ErrNotDirect says that the server is there, but does not take the direct stream.
var ErrNotDirect = errors.New("the server refuses a direct stream")

// DialDirect opens a direct stream, which ends with ctx.
func DialDirect(ctx context.Context, dial Dial, address string, security credentials.TransportCredentials, md metadata.MD) (Stream, error) {
	dialing, cancel := context.WithTimeout(ctx, connectWait)
	defer cancel()
	conn, err := dial(dialing, address)
	if err != nil {
		return nil, err
	}
	context.AfterFunc(ctx, func() { _ = conn.Close() })
	_ = conn.SetDeadline(time.Now().Add(connectWait))
	stream, err := greet(ctx, conn, address, security, md)
	if err == nil {
		return stream, conn.SetDeadline(time.Time{})
	}
	if _ = conn.Close(); errors.Is(err, os.ErrDeadlineExceeded) || ctx.Err() != nil {
		return nil, errors.New("it takes connections but does not answer")
	}
	return nil, ErrNotDirect
}

func greet(ctx context.Context, conn net.Conn, address string, security credentials.TransportCredentials, md metadata.MD) (*frames, error) {
	conn, _, err := security.ClientHandshake(ctx, address, conn)
	if err != nil {
		return nil, err
	}
	hello, err := json.Marshal(md)
	if err != nil {
		return nil, err
	}
	if _, err := conn.Write(appendFrame([]byte(greeting), hello)); err != nil {
		return nil, err
	}
	stream := &frames{conn: conn, reader: bufio.NewReader(conn), most: maxMessageBytes}
	return stream, expectGreeting(stream.reader)
}

func expectGreeting(r io.Reader) error {
	got := make([]byte, len(greeting))
	if _, err := io.ReadFull(r, got); err != nil || string(got) == greeting {
		return err
	}
	return ErrNotDirect
}

// DirectServer is the credentials of a gRPC server that also takes direct streams.
// The server's listener must be one of package intake.
type DirectServer struct {
	credentials.TransportCredentials
	// Admit and Serve get a context like that of a gRPC call. Set them before the
	// server starts. Without them it takes no direct stream.
	Admit func(context.Context) error
	Serve func(context.Context, Stream) error
	// OnHandshakeError, if set before the server starts, hears of each connection whose
	// TLS handshake fails. That includes one that is closed unused, as by a TCP probe.
	OnHandshakeError func(error)

	life    context.Context //nolint:containedctx // It is the server's own life.
	end     context.CancelFunc
	serving sync.WaitGroup
}

// NewDirectServer wraps the server's own credentials.
func NewDirectServer(security credentials.TransportCredentials) *DirectServer {
	d := &DirectServer{TransportCredentials: security}
	d.life, d.end = context.WithCancel(context.Background())
	return d
}

// ServerHandshake runs under gRPC's timeout for new connections.
func (d *DirectServer) ServerHandshake(raw net.Conn) (net.Conn, credentials.AuthInfo, error) {
	conn, info, err := d.TransportCredentials.ServerHandshake(raw)
	if err != nil && d.OnHandshakeError != nil {
		d.OnHandshakeError(err)
	}
	if err != nil {
		return nil, nil, err
	}
	reader := bufio.NewReaderSize(conn, readBufferBytes)
	if d.Serve == nil {
		return intake.Meter(conn, reader), info, nil
	}
	if first, err := reader.Peek(1); err != nil || first[0] != greeting[0] {
		return intake.Meter(conn, reader), info, err
	}
	stream := &frames{conn: conn, reader: reader, most: maxMetadataBytes}
	ctx, err := d.welcome(stream, &peer.Peer{Addr: conn.RemoteAddr(), AuthInfo: info})
	if err != nil {
		return nil, nil, err
	}
	d.serving.Go(func() {
		defer conn.Close()
		defer context.AfterFunc(ctx, func() { _ = raw.Close() })()
		_ = d.Serve(ctx, stream) // The client learns the reason when it comes back.
	})
	return nil, nil, credentials.ErrConnDispatched
}

func (d *DirectServer) welcome(stream *frames, from *peer.Peer) (context.Context, error) {
	if err := expectGreeting(stream.reader); err != nil {
		return nil, err
	}
	hello, err := stream.Receive()
	if err != nil {
		return nil, err
	}
	var md metadata.MD
	if err := json.Unmarshal(hello, &md); err != nil {
		return nil, err
	}
	ctx := peer.NewContext(metadata.NewIncomingContext(d.life, md), from)
	if err := d.Admit(ctx); err != nil {
		return nil, err
	}
	stream.most = intake.MaxMemberCallBytes
	stream.account = intake.OpenDirect(stream.conn)
	_, err = stream.conn.Write([]byte(greeting))
	return ctx, err
}

// Close waits for the streams to end, and cuts them off when grace does. Stop the
// gRPC server first.
func (d *DirectServer) Close(grace context.Context) {
	defer d.end()
	defer context.AfterFunc(grace, d.end)()
	d.serving.Wait()
}
