package leader

import (
	"encoding/binary"
	"math"
	"strconv"
	"time"

	"github.com/cespare/xxhash/v2"
	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/timestamppb"

	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

// describe returns the ticket as the API shows it. For a queued one it gives
// the reason that this leader knows; the arbiter's is added on the way out.
func (t *Ticket) describe() *apiv1.Ticket {
	d := &apiv1.Ticket{
		Id: t.ID(), Workload: t.seat.Workload, Org: t.seat.Org, User: t.seat.User, Actor: t.seat.Actor, Label: t.seat.Label,
		Leader: t.leader.proc.Self.Name, CreatedAt: timestamp(t.created), Lease: durationpb.New(t.seat.Lease),
	}
	t.locked(func() {
		d.State, d.Nodes, d.Progress, d.Error = t.state, t.placement().Nodes(), t.progress, t.ending.cause
		d.StartedAt, d.EndedAt, d.Settings, d.ResultCount = timestamp(t.started), timestamp(t.ended), t.settings, t.ending.resultCount
		if t.ending.resultURL != "" {
			d.ResultUrl = new(t.ending.resultURL)
		}
		if t.ending.message != "" {
			d.Message = new(t.ending.message)
		}
	})
	if why := t.basis.String(); !d.GetState().Ended() && why != "" {
		d.Classification = &why
	}
	if d.GetState() == queued {
		_, reason := t.leader.unqueuedReason(t)
		d.Position, d.Reason, d.EstimatedWait = new(int32(1)), &reason, durationpb.New(0)
	}
	d.Etag = etag(d)
	return d
}

func timestamp(at time.Time) *timestamppb.Timestamp {
	if at.IsZero() {
		return nil
	}
	return timestamppb.New(at)
}

func etag(d *apiv1.Ticket) string {
	facts := []byte{byte(d.GetState())}
	for _, n := range d.GetNodes() {
		facts = binary.AppendVarint(facts, n.GetMemoryBytes())
		facts = binary.AppendUvarint(facts, math.Float64bits(n.GetCpuCores()))
	}
	return strconv.FormatUint(xxhash.Sum64(facts), 36)
}
