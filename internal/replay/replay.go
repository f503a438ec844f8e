// Package replay plays a trace against a live cluster, through pkg/client.
package replay

import (
	"context"
	"fmt"
	"math"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/slotd/slotd/internal/trace"
	"github.com/slotd/slotd/internal/wake"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
	"github.com/slotd/slotd/pkg/client"
)

const (
	// maxInFlight bounds the queries that wait or run, each of which takes a
	// connection. Later ones are held back, and that counts as waiting.
	maxInFlight = 2048
	// DefaultLength is how long a replay takes unless a speed is given.
	DefaultLength = 30 * time.Second
)

// Options say how to play.
type Options struct {
	// Speed divides all times of the trace.
	Speed float64
	// Timeout is how long each query may wait, in real time.
	Timeout time.Duration
	// Done is called as each query ends, possibly from several goroutines.
	Done func()
}

// FitSpeed returns the speed at which the queries arrive within DefaultLength,
// and at least 1.
func FitSpeed(queries []trace.Query) float64 {
	return max(1, math.Round(float64(queries[len(queries)-1].At)/float64(DefaultLength)))
}

type player struct {
	Options
	client  *client.Client
	cluster *apiv1.Status
	nodes   map[string]*apiv1.NodeStatus
	tally   *Tally
}

// Run plays the queries on the cluster whose status is given. If ctx ends, it
// releases what it holds and reports on the queries that had ended or started.
func Run(ctx context.Context, c *client.Client, cluster *apiv1.Status, queries []trace.Query, opts Options) Report {
	p := &player{Options: opts, client: c, cluster: cluster, nodes: map[string]*apiv1.NodeStatus{}, tally: NewTally()}
	for _, n := range cluster.GetNodes() {
		p.nodes[n.GetName()] = n
	}
	var playing errgroup.Group
	playing.SetLimit(maxInFlight)
	began := time.Now()
	for _, q := range queries {
		due := began.Add(p.scaled(q.At.Seconds()))
		if wake.Sleep(ctx, time.Until(due)); ctx.Err() != nil {
			break
		}
		playing.Go(func() error {
			p.play(ctx, q, due)
			p.Done()
			return nil
		})
	}
	_ = playing.Wait() // Failures are in the tally.
	return p.tally.Finish(p.Speed, time.Since(began))
}

func (p *player) scaled(seconds float64) time.Duration {
	return time.Duration(min(seconds/p.Speed*float64(time.Second), math.MaxInt64/2))
}

func (p *player) play(ctx context.Context, q trace.Query, due time.Time) {
	ticket, err := p.client.Admit(ctx, client.Query{
		Workload: q.Workload, Kind: q.Kind, Org: q.Org, User: q.User, Actor: q.Actors(), StreamType: q.StreamType, Stream: q.Stream, ScanBytes: q.ScanBytes,
		Timeout: p.Timeout, Label: fmt.Sprintf("replay line %d", q.Line),
	})
	if err != nil {
		if ctx.Err() == nil {
			p.tally.Reject(q.Line, apiv1.AsError(err))
		}
		return
	}
	waited := time.Since(due)
	finished := wake.Sleep(ticket.Context(), p.scaled(p.seconds(q, ticket.Nodes())))
	released := ticket.Release() == nil
	p.tally.Admit(ticket.Workload(), waited, !released || !finished && ctx.Err() == nil)
}

func (p *player) seconds(q trace.Query, nodes []*apiv1.TicketNode) float64 {
	cores := 0.0
	for _, given := range nodes {
		switch node := p.nodes[given.GetName()]; {
		case given.GetCpuCores() > 0:
			cores += given.GetCpuCores()
		case node == nil: // It joined after the start.
			cores += float64(max(given.GetSlots(), 1))
		case given.GetSlots() > 0:
			cores += node.GetCpuCores() * float64(given.GetSlots()) / float64(max(node.GetSlotsTotal(), 1))
		default:
			cores += node.GetCpuCores()
		}
	}
	return q.Seconds(cores, p.cluster.GetClassification().GetBaseSpeedMib())
}
