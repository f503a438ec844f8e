package agents

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/slotd/slotd/internal/auth"
	"github.com/slotd/slotd/internal/transport"
	"github.com/slotd/slotd/internal/wake"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

var errSilent = errors.New("it has stopped answering")

// exchange runs one stream, and returns why it ended.
func (l *link) exchange(outbox *transport.Outbox[[]byte]) error {
	var sending sync.WaitGroup
	defer sending.Wait()
	ctx, end := context.WithCancelCause(metadata.AppendToOutgoingContext(l.ctx, transport.InstanceHeader, l.node.GetInstance()))
	defer end(nil)
	var refused atomic.Bool
	stream, err := openStream(ctx, l.pool.proc.Guard, l.node.GetAddress(), func(ctx context.Context, address string) (net.Conn, error) {
		conn, err := l.pool.proc.Network.Dial(ctx, address)
		refused.Store(errors.Is(err, syscall.ECONNREFUSED))
		return conn, err
	})
	if err == nil {
		p := &pacing{answered: wake.NewSignal(), watchdog: time.AfterFunc(time.Hour, func() {
			if l.isOwedAnswers() { // Its answer may have come just as it was found late.
				end(errSilent)
			}
		})}
		p.watchdog.Stop()
		sending.Go(func() {
			defer p.watchdog.Stop()
			l.sendAll(ctx, stream, outbox, p)
		})
		err = l.receiveAll(stream, p)
	}
	switch {
	case status.Code(err) == codes.FailedPrecondition:
		return errGone
	case refused.Load():
		return errRefused
	case errors.Is(context.Cause(ctx), errSilent):
		return errSilent
	case errors.Is(err, io.EOF):
		return errors.New("it closed the connection")
	default:
		return errors.New(status.Convert(err).Message())
	}
}

// openStream returns a stream that ends with ctx: a direct one, or else Agent.Exchange.
func openStream(ctx context.Context, guard *auth.Guard, address string, dial transport.Dial) (transport.Stream, error) {
	md, _ := metadata.FromOutgoingContext(ctx)
	if direct, err := transport.DialDirect(ctx, dial, address, guard.Dialing(), metadata.Join(md, metadata.New(guard.Proof()))); !errors.Is(err, transport.ErrNotDirect) {
		return direct, err
	}
	conn, err := transport.NewClient(dial, address, guard.DialOptions()...)
	if err != nil {
		return nil, err
	}
	context.AfterFunc(ctx, func() { _ = conn.Close() })
	stream, err := apiv1.NewAgentClient(conn).Exchange(ctx)
	return transport.GRPCStream{Of: stream}, err
}

// pacing keeps one batch under way, so that the next forms meanwhile. Past batchWait
// it sends anyway: a frozen agent must find a release right behind its reserve.
type pacing struct {
	answered wake.Signal
	// watchdog runs while the agent is late.
	watchdog *time.Timer
	late     atomic.Bool
}

func (l *link) sendAll(ctx context.Context, stream transport.Stream, outbox *transport.Outbox[[]byte], p *pacing) {
	// Receive reports why a send failed.
	_ = outbox.Drain(ctx, func(calls [][]byte) error {
		p.answered.Lower()
		err := stream.Send(bytes.Join(calls, nil))
		if err == nil && !p.late.Load() && !l.pool.timers.Within(ctx, batchWait, p.answered) {
			p.watchdog.Reset(transport.MaxSilence)
			p.late.Store(true)
		}
		return err
	})
}

func (l *link) receiveAll(stream transport.Stream, p *pacing) error {
	for answers := new(apiv1.AgentAnswers); ; {
		encoded, err := stream.Receive()
		if err == nil {
			err = proto.Unmarshal(encoded, answers)
		}
		if err != nil {
			return err
		}
		if len(answers.GetResults()) > 0 {
			if p.answered.Raise(); p.late.Swap(false) {
				p.watchdog.Stop()
			}
		}
		if err := l.receive(answers); err != nil {
			return err
		}
	}
}
