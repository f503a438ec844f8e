package silence

import (
	"context"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/status"

	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

// Probe returns nil if the server answers on the connection, even with a refusal.
// gRPC's own pings would do, but it sends one every 10 s at most.
func Probe(ctx context.Context, conn *grpc.ClientConn) error {
	_, err := healthpb.NewHealthClient(conn).Check(ctx, &healthpb.HealthCheckRequest{})
	switch status.Code(err) {
	case codes.Unavailable, codes.DeadlineExceeded, codes.Canceled:
		if apiv1.AsError(err) == nil {
			return err
		}
	}
	return nil
}
