package transport

import (
	"bytes"
	"context"
	"errors"
	"testing"

	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/health"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/metadata"

	"github.com/slotd/slotd/internal/intake"
	"github.com/slotd/slotd/internal/testkit"
)

// echoing serves gRPC's health, and direct streams to those with the password.
func echoing(t *testing.T, direct bool) (address string) {
	t.Helper()
	d := NewDirectServer(insecure.NewCredentials())
	if direct {
		d.Admit = func(ctx context.Context) error {
			return testkit.Same("the passwords", len(metadata.ValueFromIncomingContext(ctx, "password")), 1)
		}
		d.Serve = func(_ context.Context, s Stream) (err error) {
			for err == nil {
				var message []byte
				if message, err = s.Receive(); err == nil {
					err = s.Send(message)
				}
			}
			return err
		}
	}
	l, err := TCP{}.Listen(t.Context(), FreeLoopback)
	testkit.OK(t, err)
	server := NewServer(d, func(ctx context.Context, _ string) (context.Context, intake.Identity, error) {
		return ctx, intake.Identity{}, nil
	})
	grpc_health_v1.RegisterHealthServer(server, health.NewServer())
	go func() { _ = server.Serve(intake.New().Listen(Quicken(l), 10, func() {})) }()
	t.Cleanup(func() { server.Stop(); d.Close(t.Context()) })
	return l.Addr().String()
}

func dialDirect(t *testing.T, address string, pairs ...string) (Stream, error) {
	t.Helper()
	return DialDirect(t.Context(), TCP{}.Dial, address, insecure.NewCredentials(), metadata.Pairs(pairs...))
}

func TestOnePortServesDirectStreamsAndGRPC(t *testing.T) {
	address := echoing(t, true)
	stream, err := dialDirect(t, address, "password", "yes")
	testkit.OK(t, err)
	for _, size := range []int{0, 1, 4096, 4097, readBufferBytes, readBufferBytes + 1, intake.MaxMemberCallBytes} { // The last fills the socket's buffers.
		sent := bytes.Repeat([]byte{byte(size)}, size)
		testkit.OK(t, stream.Send(sent))
		got, err := stream.Receive()
		testkit.OK(t, err)
		testkit.Equal(t, "the echo is the same", bytes.Equal(got, sent), true)
	}
	_ = stream.Send(make([]byte, intake.MaxMemberCallBytes+1))
	if _, err := stream.Receive(); err == nil {
		t.Error("a message over the limit was taken")
	}

	conn, err := NewClient(TCP{}.Dial, address)
	testkit.OK(t, err)
	defer conn.Close()
	_, err = grpc_health_v1.NewHealthClient(conn).Check(t.Context(), &grpc_health_v1.HealthCheckRequest{})
	testkit.OK(t, err)
}

func TestARefusedDirectStreamSaysToUseGRPC(t *testing.T) {
	for name, address := range map[string]string{"a stranger": echoing(t, true), "a server with only gRPC": echoing(t, false)} {
		if _, err := dialDirect(t, address); !errors.Is(err, ErrNotDirect) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}
