package agentcall

import (
	"errors"
	"math"
	"unicode/utf8"

	"google.golang.org/protobuf/encoding/protowire"

	"github.com/slotd/slotd/reservation"
)

var errMalformed = errors.New("the calls are not valid protobuf, or have text that is not UTF-8")

// Decoder reads the batches of one stream. The zero value is ready for use.
type Decoder struct {
	calls []Call
	// These are the texts that were read last, which the next call is likely to repeat.
	ticket, issuer, workload string
	malformed                bool
}

// Decode returns the calls of an encoded apiv1.AgentCalls. They are valid until it
// is called again.
func (d *Decoder) Decode(encoded []byte) ([]Call, error) {
	d.calls, d.malformed = d.calls[:0], false
	for f := (fields{rest: encoded}); d.next(&f); {
		if f.tag == callsTag {
			d.calls = append(d.calls, Call{})
			d.call(f.bytes, &d.calls[len(d.calls)-1])
		}
	}
	if d.malformed {
		return nil, errMalformed
	}
	return d.calls, nil
}

// fields is a cursor over a message, and the field that it stands on.
type fields struct {
	rest, bytes []byte
	tag, number uint64
}

func (d *Decoder) next(f *fields) bool {
	if len(f.rest) == 0 || d.malformed {
		return false
	}
	number, kind, size := protowire.ConsumeTag(f.rest)
	if size > 0 {
		switch f.rest, f.tag = f.rest[size:], protowire.EncodeTag(number, kind); kind {
		case protowire.VarintType:
			f.number, size = protowire.ConsumeVarint(f.rest)
		case protowire.Fixed64Type:
			f.number, size = protowire.ConsumeFixed64(f.rest)
		case protowire.BytesType:
			f.bytes, size = protowire.ConsumeBytes(f.rest)
		default:
			size = protowire.ConsumeFieldValue(number, kind, f.rest)
		}
	}
	if d.malformed = size < 0 || !number.IsValid(); !d.malformed {
		f.rest = f.rest[size:]
	}
	return !d.malformed
}

func (d *Decoder) text(last *string, encoded []byte) string {
	if string(encoded) == *last {
		return *last
	}
	if !utf8.Valid(encoded) {
		d.malformed = true
		return ""
	}
	*last = string(encoded)
	return *last
}

func (d *Decoder) call(encoded []byte, c *Call) {
	for f := (fields{rest: encoded}); d.next(&f); {
		kind := Kind(f.tag >> 3)
		if f.tag&7 != delimited || kind > Revoke {
			continue
		}
		if kind != c.Kind { // Of a oneof, the last counts.
			*c = Call{Kind: kind}
		}
		switch kind {
		case Probe:
			c.Ticket = d.text(&d.ticket, f.bytes)
		case Revoke:
			d.attempt(f.bytes, &c.Attempt)
		case Renew:
			d.renewal(f.bytes, c)
		default:
			d.request(f.bytes, c)
		}
	}
}

// request reads a Reserve, a Start or a Release.
func (d *Decoder) request(encoded []byte, c *Call) {
	for f := (fields{rest: encoded}); d.next(&f); {
		switch {
		case f.tag == attemptTag:
			d.attempt(f.bytes, &c.Attempt)
		case f.tag == leaseTag && c.Kind == Start:
			c.Millis = int64(f.number)
		case c.Kind != Reserve:
		case f.tag == workloadTag:
			c.Workload = d.text(&d.workload, f.bytes)
		case f.tag == slotsTag:
			c.Slots = int32(f.number)
		case f.tag == ttlTag:
			c.Millis = int64(f.number)
		case f.tag == shareTag:
			d.share(f.bytes, &c.Share)
		case f.tag == laneTag:
			c.Lane, c.HasLane = int32(f.number), true
		case f.tag == overdraftTag:
			c.Overdraft = f.number != 0
		}
	}
}

func (d *Decoder) renewal(encoded []byte, c *Call) {
	for f := (fields{rest: encoded}); d.next(&f); {
		switch f.tag {
		case renewTicketTag:
			c.Ticket = d.text(&d.ticket, f.bytes)
		case leaseTag:
			c.Millis = int64(f.number)
		case renewAttemptTag:
			c.HasAttempt = true
			d.attempt(f.bytes, &c.Attempt)
		case handoversTag:
			c.Handovers = uint32(f.number)
		}
	}
}

func (d *Decoder) attempt(encoded []byte, a *reservation.Attempt) {
	for f := (fields{rest: encoded}); d.next(&f); {
		switch f.tag {
		case attemptTicketTag:
			a.Ticket = d.text(&d.ticket, f.bytes)
		case attemptIssuerTag:
			a.Issuer = d.text(&d.issuer, f.bytes)
		case attemptSeqTag:
			a.Seq = f.number
		}
	}
}

func (d *Decoder) share(encoded []byte, s *Share) {
	for f := (fields{rest: encoded}); d.next(&f); {
		switch f.tag {
		case fractionTag:
			s.Fraction = math.Float64frombits(f.number)
		case limitCPUTag:
			s.LimitCPU = f.number != 0
		case fixedTag:
			s.Fixed = f.number != 0
		case backgroundTag:
			s.Background = f.number != 0
		}
	}
}
