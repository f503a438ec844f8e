package apijson

import (
	"encoding/json"
	"net/url"
	"strings"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/timestamppb"

	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

func TestTicketRoundTrip(t *testing.T) {
	ticket := &apiv1.Ticket{
		Id: "t", State: apiv1.TicketState_TICKET_STATE_RUNNING, User: "\x1b[2J\"\\{é", Actor: []string{"a[", "b"},
		Nodes:    []*apiv1.TicketNode{{Name: "n", MemoryBytes: 1<<62 + 1, CpuCores: 0.5}, {}},
		Settings: map[string]string{"b": "02", "a": "1"}, Lease: durationpb.New(1500 * time.Millisecond),
		CreatedAt: timestamppb.New(time.Unix(1, 5)),
	}
	encoded := Marshal(ticket)
	for _, want := range []string{
		`"state":"running"`, `"memory_bytes":4611686018427387905`, `"slots":0`, `"lease":"1.5s"`, `"settings":{"a":1,"b":"02"}`, `\u001b`,
	} {
		if !strings.Contains(string(encoded), want) {
			t.Errorf("%s lacks %s", encoded, want)
		}
	}
	back := &apiv1.Ticket{}
	if err := Unmarshal(encoded, back); err != nil || !proto.Equal(ticket, back) || strings.Contains(string(encoded), "position") {
		t.Errorf("%s reads back as %v, %v", encoded, back, err)
	}
}

func TestRequestsAsPeopleWriteThem(t *testing.T) {
	want := &apiv1.AdmitRequest{ScanBytes: 1e12, Timeout: durationpb.New(90 * time.Second), Async: true}
	for _, body := range []string{
		`{"scan_bytes": 1000000000000, "timeout": "90s", "async": true, "org": null}`,
		"\ufeff{\"scan_bytes\": 1e12, \"timeout\": \"1m30s\", \"async\": \"true\"}\r\n",
		`{"scan_bytes": "1000000000000", "timeout": 90, "async": 1}`,
	} {
		got := &apiv1.AdmitRequest{}
		if err := Unmarshal([]byte(body), got); err != nil || !proto.Equal(got, want) {
			t.Errorf("%s: got %v, %v", body, got, err)
		}
	}
}

func TestErrorsNameTheFieldAndTheCure(t *testing.T) {
	for body, want := range map[string]string{
		`{"scanBytes": 1}`:      `unknown field "scanBytes"; did you mean "scan_bytes"?`,
		`{"scan_bytes": 1.5}`:   "scan_bytes cannot be 1.5: use a whole number",
		`{"scan_bytes": 1e30}`:  "use a whole number",
		`{"timeout": "soon"}`:   `timeout cannot be "soon": use a duration`,
		`{"actor": "ana"}`:      `actor cannot be "ana": use a list`,
		`{"actor": [null]}`:     "use a string",
		`{"org": 7}`:            "org cannot be 7: use a string",
		`{"org": "a"} trailing`: "not JSON",
		`[]`:                    "must be a JSON object",
		"{\"org\": \"\xff\"}":   "not UTF-8",
	} {
		if err := Unmarshal([]byte(body), &apiv1.AdmitRequest{}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", body, err, want)
		}
	}
}

func TestRepliesOfLaterReleasesAreRead(t *testing.T) {
	got := &apiv1.Ticket{}
	if err := UnmarshalReply([]byte(`{"id":"t","state":"paused","colour":[1]}`), got); err != nil || got.GetId() != "t" {
		t.Errorf("got %v, %v", got, err)
	}
}

func TestQuery(t *testing.T) {
	got := &apiv1.ListTicketsRequest{}
	query, _ := url.ParseQuery("state=queued,Lost&state=failed&user=a,b&page_size=5")
	if err := UnmarshalQuery(query, got); err != nil || len(got.GetState()) != 3 || got.GetUser() != "a,b" || got.GetPageSize() != 5 {
		t.Errorf("got %v, %v", got, err)
	}
	for raw, want := range map[string]string{"state=rnning": `did you mean "running"`, "usr=a": `did you mean "user"`, "org=a&org=b": "once", "org=%ff": "UTF-8"} {
		query, _ := url.ParseQuery(raw)
		if err := UnmarshalQuery(query, got); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", raw, err, want)
		}
	}
}

func FuzzUnmarshal(f *testing.F) {
	f.Add(`{"id":"a","state":"lost","nodes":[{"slots":1}],"settings":{"a":"b"},"lease":"1s","progress":{"fraction":0.5}}`)
	f.Fuzz(func(t *testing.T, body string) {
		ticket := &apiv1.Ticket{}
		if Unmarshal([]byte(body), ticket) == nil && !json.Valid(Marshal(ticket)) {
			t.Errorf("%q is written back as %q", body, Marshal(ticket))
		}
	})
}
