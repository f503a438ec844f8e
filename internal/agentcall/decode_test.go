package agentcall

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/slotd/slotd/internal/testkit"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

// byLibrary is the oracle. It prints the calls, since NaN does not equal itself.
func byLibrary(encoded []byte) (string, error) {
	batch, calls := &apiv1.AgentCalls{}, []Call{}
	err := proto.Unmarshal(encoded, batch)
	for _, call := range batch.GetCalls() {
		calls = append(calls, Of(call))
	}
	return fmt.Sprintf("%+v", calls), err
}

func FuzzTheCodecAgreesWithProtobuf(f *testing.F) {
	for _, ticket := range []string{"", "t-1", strings.Repeat("é", 100), strings.Repeat("x", 20_000)} {
		attempt := &apiv1.Attempt{Ticket: ticket, Issuer: "leader", Seq: 1 << 40}
		encoded, err := proto.Marshal(&apiv1.AgentCalls{Calls: []*apiv1.AgentCall{
			{Call: &apiv1.AgentCall_Reserve{Reserve: &apiv1.ReserveRequest{
				Attempt: attempt, Workload: "short", Slots: -2, TtlMs: 300, Lane: new(int32(0)), Overdraft: true,
				Share: &apiv1.Share{Fraction: 0.8, LimitCpu: true, Fixed: true, Background: true},
			}}},
			{Call: &apiv1.AgentCall_Reserve{Reserve: &apiv1.ReserveRequest{}}},
			{Call: &apiv1.AgentCall_Start{Start: &apiv1.StartRequest{Attempt: attempt, LeaseMs: 10_500}}},
			{Call: &apiv1.AgentCall_Renew{Renew: &apiv1.RenewRequest{Ticket: ticket, LeaseMs: -1, Attempt: attempt, Handovers: 2}}},
			{Call: &apiv1.AgentCall_Renew{Renew: &apiv1.RenewRequest{Ticket: "other"}}},
			{Call: &apiv1.AgentCall_Release{Release: &apiv1.ReleaseRequest{Attempt: attempt}}},
			{Call: &apiv1.AgentCall_Probe{Probe: ticket}},
			{Call: &apiv1.AgentCall_Revoke{Revoke: attempt}},
			{},
		}})
		testkit.OK(f, err)
		f.Add(encoded)
		f.Add(encoded[:len(encoded)/2])
	}
	f.Add([]byte("\x0a\x03\x2a\x01\xff")) // A probe that is not UTF-8.
	f.Fuzz(func(t *testing.T, encoded []byte) {
		want, wantErr := byLibrary(encoded)
		calls, err := new(Decoder).Decode(encoded)
		if testkit.Equal(t, "whether it is refused", err != nil, wantErr != nil); err != nil {
			return
		}
		testkit.Equal(t, "the calls", fmt.Sprintf("%+v", calls), want)
		var again []byte
		calls = slices.DeleteFunc(calls, func(c Call) bool { return c.Kind == 0 })
		for _, c := range calls {
			again = c.Append(again)
		}
		got, err := byLibrary(again)
		testkit.OK(t, err)
		testkit.Equal(t, "the calls once encoded again", got, fmt.Sprintf("%+v", calls))
	})
}

// The codec has to be taught every field that is added.
func TestTheCodecKnowsAllFields(t *testing.T) {
	fields := 0
	for _, m := range []proto.Message{
		&apiv1.AgentCalls{}, &apiv1.AgentCall{}, &apiv1.Attempt{}, &apiv1.Share{},
		&apiv1.ReserveRequest{}, &apiv1.StartRequest{}, &apiv1.RenewRequest{}, &apiv1.ReleaseRequest{},
	} {
		fields += m.ProtoReflect().Descriptor().Fields().Len()
	}
	testkit.Equal(t, "the fields of the calls", fields, 28)
}
