package querier

import (
	"cmp"
	"context"
	"errors"
	"io"
	"sync"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/slotd/slotd/internal/agentcall"
	"github.com/slotd/slotd/internal/transport"
	"github.com/slotd/slotd/internal/wake"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

// newsPause is the least time between two messages of allowances that a leader did
// not ask for. On a busy stream they ride on answers instead.
const newsPause = 100 * time.Millisecond

// caller is one leader's stream.
type caller struct {
	node   *node
	stream transport.Stream
	// news is raised for allowances, and urgent for what stops queries.
	news, urgent wake.Signal
	// sending keeps messages in the order in which they were made.
	sending sync.Mutex
	closed  bool

	// These are guarded by node.mu.
	version uint64 // of the allowances that it has been sent
	dropped []string
	holds   int // running reservations
	gone    bool
}

func (s *service) Exchange(stream apiv1.Agent_ExchangeServer) error {
	return s.node.exchange(stream.Context(), transport.GRPCStream{Of: stream})
}

// admitDirect holds a direct stream to what Exchange asks of its callers.
func (s *service) admitDirect(ctx context.Context) error {
	_, err := s.agent.proc.Guard.AdmitCall(ctx, apiv1.Agent_Exchange_FullMethodName)
	return cmp.Or(err, s.agent.proc.CheckInstance(ctx))
}

// exchange serves one leader. The stream must be closed when it returns.
func (n *node) exchange(ctx context.Context, stream transport.Stream) error {
	c := &caller{node: n, stream: stream, news: wake.NewSignal(), urgent: wake.NewSignal()}
	n.do(func(time.Time) { n.callers[c] = true })
	defer c.close()

	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	go func() { cancel(c.answer()) }() // It ends with the stream.
	for {
		if err := c.send(nil); err != nil {
			return err
		}
		if n.timers.Within(ctx, newsPause, c.urgent) {
			continue
		}
		select {
		case <-c.news:
		case <-c.urgent:
		case <-ctx.Done():
			if err := context.Cause(ctx); !errors.Is(err, io.EOF) {
				return err
			}
			return nil
		}
	}
}

func (c *caller) answer() error {
	for decoder := new(agentcall.Decoder); ; {
		encoded, err := c.stream.Receive()
		if err != nil {
			return err
		}
		calls, err := decoder.Decode(encoded)
		if err != nil {
			return status.Error(codes.InvalidArgument, err.Error())
		}
		if err := c.send(calls); err != nil {
			return err
		}
	}
}

// send makes the calls and sends their results together with any news.
func (c *caller) send(calls []agentcall.Call) error {
	c.sending.Lock()
	defer c.sending.Unlock()
	if c.closed {
		return io.EOF
	}
	n, stopped := c.node, false
	answers := &apiv1.AgentAnswers{Results: make([]apiv1.AgentResult, len(calls))}
	n.do(func(now time.Time) {
		for i := range calls {
			answers.Results[i] = agentcall.Result(n.apply(now, &calls[i], c))
		}
		n.settle(now) // Releases change allowances.
		for _, g := range n.groups {
			if a := g.allowance(); g.version > c.version && g.running > 0 {
				answers.Allowances = append(answers.Allowances, &apiv1.Allowance{Workload: g.name, MemoryBytes: a.MemoryBytes, CpuCores: a.CPUCores})
			}
		}
		answers.Dropped, c.dropped, c.version, stopped = c.dropped, nil, n.version, n.slots.Stopped
		c.news.Lower()
	})
	if len(calls)+len(answers.Allowances)+len(answers.Dropped) > 0 {
		encoded, err := proto.Marshal(answers)
		if err == nil {
			err = c.stream.Send(encoded)
		}
		if err != nil {
			return err
		}
	}
	if stopped {
		return status.Error(codes.FailedPrecondition, ErrStopped.Error())
	}
	return nil
}

func (c *caller) close() {
	c.node.do(func(time.Time) {
		delete(c.node.callers, c)
		c.node.strays, c.gone = c.node.strays+c.holds, true
	})
	c.sending.Lock()
	defer c.sending.Unlock()
	c.closed = true
}
