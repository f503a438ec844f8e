package agentcall

import (
	"math"
	"slices"

	"google.golang.org/protobuf/encoding/protowire"

	"github.com/slotd/slotd/reservation"
)

// Kind is the number of a call's field in apiv1.AgentCall.
type Kind protowire.Number

// The kinds of call. Any other is refused as invalid.
const (
	Reserve Kind = 1 + iota
	Start
	Renew
	Release
	Probe
	Revoke
)

// Call is an apiv1.AgentCall without pointers. A query makes nine calls, and as
// generated messages they were a fifth of its cost in the whole cluster.
type Call struct {
	Kind Kind
	// Ticket is set for Renew and Probe.
	Ticket string
	// Attempt is set for all others, and for Renew if HasAttempt.
	Attempt    reservation.Attempt
	HasAttempt bool
	// Millis is the TTL of Reserve, or the lease of Start and Renew.
	Millis    int64
	Handovers uint32

	// These are for Reserve.
	Workload           string
	Slots, Lane        int32
	HasLane, Overdraft bool
	Share              Share
}

// Share is an apiv1.Share.
type Share struct {
	Fraction                    float64
	LimitCPU, Fixed, Background bool
}

// The tags of agent.proto: a field's number and its wire type.
const (
	varint, fixed64, delimited = uint64(protowire.VarintType), uint64(protowire.Fixed64Type), uint64(protowire.BytesType)

	callsTag   = 1<<3 | delimited
	attemptTag = 1<<3 | delimited // of Reserve, Start and Release

	attemptTicketTag, attemptIssuerTag, attemptSeqTag = 1<<3 | delimited, 2<<3 | delimited, 3<<3 | varint

	workloadTag, slotsTag, ttlTag   = 2<<3 | delimited, 3<<3 | varint, 4<<3 | varint
	shareTag, laneTag, overdraftTag = 5<<3 | delimited, 6<<3 | varint, 7<<3 | varint
	fractionTag, limitCPUTag        = 1<<3 | fixed64, 2<<3 | varint
	fixedTag, backgroundTag         = 3<<3 | varint, 4<<3 | varint
	leaseTag                        = 2<<3 | varint // of Start and Renew
	renewTicketTag, renewAttemptTag = 1<<3 | delimited, 3<<3 | delimited
	handoversTag                    = 4<<3 | varint
)

// Append adds the call to an encoded apiv1.AgentCalls.
func (c *Call) Append(b []byte) []byte {
	b, outer := begin(b, callsTag)
	b, inner := begin(b, uint64(c.Kind)<<3|delimited)
	switch c.Kind {
	case Reserve:
		b = c.appendReserve(c.appendAttempt(b, attemptTag))
	case Start:
		b = appendVarint(c.appendAttempt(b, attemptTag), leaseTag, uint64(c.Millis))
	case Renew:
		b = appendVarint(appendText(b, renewTicketTag, c.Ticket), leaseTag, uint64(c.Millis))
		if c.HasAttempt {
			b = c.appendAttempt(b, renewAttemptTag)
		}
		b = appendVarint(b, handoversTag, uint64(c.Handovers))
	case Release:
		b = c.appendAttempt(b, attemptTag)
	case Probe:
		b = append(b, c.Ticket...)
	case Revoke:
		b = c.appendAttemptFields(b)
	}
	return end(end(b, inner), outer)
}

func (c *Call) appendAttempt(b []byte, tag uint64) []byte {
	b, from := begin(b, tag)
	return end(c.appendAttemptFields(b), from)
}

func (c *Call) appendAttemptFields(b []byte) []byte {
	b = appendText(appendText(b, attemptTicketTag, c.Attempt.Ticket), attemptIssuerTag, c.Attempt.Issuer)
	return appendVarint(b, attemptSeqTag, c.Attempt.Seq)
}

func (c *Call) appendReserve(b []byte) []byte {
	b = appendVarint(appendVarint(appendText(b, workloadTag, c.Workload), slotsTag, uint64(c.Slots)), ttlTag, uint64(c.Millis))
	b, from := begin(b, shareTag)
	b = protowire.AppendFixed64(append(b, byte(fractionTag)), math.Float64bits(c.Share.Fraction))
	b = appendBool(appendBool(appendBool(b, limitCPUTag, c.Share.LimitCPU), fixedTag, c.Share.Fixed), backgroundTag, c.Share.Background)
	if b = end(b, from); c.HasLane {
		b = protowire.AppendVarint(append(b, byte(laneTag)), uint64(c.Lane))
	}
	return appendBool(b, overdraftTag, c.Overdraft)
}

// begin starts a field whose length is not known yet. Every tag here takes one byte.
func begin(b []byte, tag uint64) (_ []byte, from int) { return append(b, byte(tag), 0), len(b) + 2 }

func end(b []byte, from int) []byte {
	var length [10]byte
	return slices.Replace(b, from-1, from, protowire.AppendVarint(length[:0], uint64(len(b)-from))...)
}

func appendText(b []byte, tag uint64, text string) []byte {
	return protowire.AppendString(append(b, byte(tag)), text)
}

func appendVarint(b []byte, tag, value uint64) []byte {
	if value == 0 {
		return b
	}
	return protowire.AppendVarint(append(b, byte(tag)), value)
}

func appendBool(b []byte, tag uint64, value bool) []byte {
	return appendVarint(b, tag, protowire.EncodeBool(value))
}
