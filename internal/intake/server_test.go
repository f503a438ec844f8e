package intake

import (
	"bufio"
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"net"
	"strings"
	"sync/atomic"
	"testing"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/test/bufconn"
	"google.golang.org/protobuf/proto"

	"github.com/slotd/slotd/internal/testkit"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

// rig is a real gRPC server on a network in memory, so that it can run on a fake clock.
// A call's header "class" says what its caller is.
type rig struct {
	apiv1.UnimplementedLeaderServer
	apiv1.UnimplementedAgentServer
	t       testing.TB
	intake  *Intake
	network *bufconn.Listener
	closed  atomic.Int64
}

var classes = map[string]Class{"stranger": Stranger, "caller": Caller, "member": Member}

type metered struct {
	credentials.TransportCredentials
}

func (m metered) ServerHandshake(raw net.Conn) (net.Conn, credentials.AuthInfo, error) {
	conn, info, err := m.TransportCredentials.ServerHandshake(raw)
	return Meter(conn, bufio.NewReader(conn)), info, err
}

func newRig(t testing.TB) *rig {
	t.Helper()
	r := &rig{t: t, intake: New(), network: bufconn.Listen(64 << 10)}
	server := NewGRPC(func(ctx context.Context, _ string) (context.Context, Identity, error) {
		return ctx, Identity{Class: classes[metadata.ValueFromIncomingContext(ctx, "class")[0]]}, nil
	}, grpc.Creds(metered{insecure.NewCredentials()}), grpc.StaticStreamWindowSize(4<<20), grpc.StaticConnWindowSize(4<<20))
	apiv1.RegisterLeaderServer(server, r)
	apiv1.RegisterAgentServer(server.Server, r)
	go func() { _ = server.Serve(r.intake.Listen(r.network, 100, func() { r.closed.Add(1) })) }()
	t.Cleanup(server.Stop)
	return r
}

// Admit answers with a label of scan_bytes.
func (r *rig) Admit(_ context.Context, req *apiv1.AdmitRequest) (*apiv1.Ticket, error) {
	return &apiv1.Ticket{Label: strings.Repeat("x", int(req.GetScanBytes()))}, nil
}

func (r *rig) Exchange(stream apiv1.Agent_ExchangeServer) error {
	for {
		if _, err := stream.Recv(); err != nil {
			return err
		}
		if err := stream.Send(&apiv1.AgentAnswers{Dropped: []string{"a ticket"}}); err != nil {
			return err
		}
	}
}

func (r *rig) held(class Class) int {
	b := &r.intake.budgets[class]
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.total
}

func (r *rig) client() *grpc.ClientConn {
	conn, err := grpc.NewClient("passthrough:///rig", grpc.WithTransportCredentials(insecure.NewCredentials()),
		grpc.WithContextDialer(func(ctx context.Context, _ string) (net.Conn, error) { return r.network.DialContext(ctx) }))
	testkit.OK(r.t, err)
	r.t.Cleanup(func() { _ = conn.Close() })
	return conn
}

func (r *rig) as(class string) context.Context {
	return metadata.AppendToOutgoingContext(r.t.Context(), "class", class)
}

// rawClient writes frames as it is told to, and never opens its windows. Its writes may
// fail, since the server may close the connection.
type rawClient struct {
	conn   net.Conn
	framer *http2.Framer
	next   uint32
}

// raw returns a client that reads what the server sends, or nothing at all.
func (r *rig) raw(reads bool) *rawClient {
	conn, err := r.network.Dial()
	testkit.OK(r.t, err)
	r.t.Cleanup(func() { _ = conn.Close() })
	c := &rawClient{conn: conn, framer: http2.NewFramer(conn, conn), next: 1}
	_, err = conn.Write([]byte(http2.ClientPreface))
	testkit.OK(r.t, errors.Join(err, c.framer.WriteSettings()))
	go func() {
		for buffer := make([]byte, 4096); reads; {
			if _, err := conn.Read(buffer); err != nil {
				return
			}
		}
	}()
	return c
}

func (c *rawClient) open(class, method string) (stream uint32) {
	var block bytes.Buffer
	encoder := hpack.NewEncoder(&block)
	for _, field := range [][2]string{{":method", "POST"}, {":scheme", "http"}, {":path", method}, {":authority", "rig"}, {"content-type", "application/grpc"}, {"class", class}} {
		_ = encoder.WriteField(hpack.HeaderField{Name: field[0], Value: field[1], Sensitive: true})
	}
	stream = c.next
	c.next += 2
	_ = c.framer.WriteHeaders(http2.HeadersFrameParam{StreamID: stream, BlockFragment: block.Bytes(), EndHeaders: true})
	return stream
}

func prefixOf(size int) []byte { return binary.BigEndian.AppendUint32([]byte{0}, uint32(size)) }

// stall begins a message of so many bytes, and sends all but the last.
func (c *rawClient) stall(class, method string, size int) {
	stream := c.open(class, method)
	_ = c.framer.WriteData(stream, false, prefixOf(size))
	chunk := make([]byte, 16<<10)
	for left := size - 1; left > 0; left -= len(chunk) {
		_ = c.framer.WriteData(stream, false, chunk[:min(left, len(chunk))])
	}
}

// askFor makes a whole call whose reply has so many bytes. Its frames are padded.
func (c *rawClient) askFor(size int) (stream uint32) {
	request, _ := proto.Marshal(&apiv1.AdmitRequest{ScanBytes: int64(size)})
	stream = c.open("caller", apiv1.Leader_Admit_FullMethodName)
	_ = c.framer.WriteDataPadded(stream, false, prefixOf(len(request)), make([]byte, 7))
	_ = c.framer.WriteDataPadded(stream, true, request, make([]byte, 200))
	return stream
}
