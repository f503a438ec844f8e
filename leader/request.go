package leader

import (
	"cmp"
	"context"
	"net/url"
	"slices"
	"time"
	"unicode/utf8"

	"github.com/slotd/slotd/hashring"
	"github.com/slotd/slotd/internal/apierr"
	"github.com/slotd/slotd/internal/scheduler"
	"github.com/slotd/slotd/internal/setting"
	"github.com/slotd/slotd/leader/internal/uplink"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

// The limits of a request.
const (
	minLease, maxLease = 100 * time.Millisecond, time.Hour

	maxNameBytes, maxLabelBytes = 256, 1024
	maxActorDepth               = 16
)

// newTicket checks and classifies a request. An embedded ticket is one whose
// holder is in this process.
func (l *Leader) newTicket(ctx context.Context, req *apiv1.AdmitRequest, embedded bool) (*Ticket, error) {
	timeout := req.GetTimeout().AsDuration()
	lease := cmp.Or(req.GetLease().AsDuration(), apiv1.DefaultLease)
	if err := cmp.Or(setting.InRange("timeout", timeout, 0, apiv1.MaxTimeout), setting.InRange("lease", lease, minLease, maxLease)); err != nil {
		return nil, l.countRefusal(apierr.Invalid("%v", err))
	}
	if err := checkRequest(req); err != nil {
		return nil, l.countRefusal(err)
	}
	workload, basis, refusal := l.view.Now().Classify(req)
	if refusal != nil {
		return nil, l.countRefusal(apierr.New(refusal.Code, "%v", refusal))
	}
	if timeout = scheduler.Timeout(workload, timeout); timeout == 0 || workload.Bypass {
		timeout = apiv1.DefaultTimeout
	}
	t := &Ticket{
		leader: l, caller: ctx, embedded: embedded, bypass: workload.Bypass, timeout: timeout, created: time.Now(),
		state: queued, basis: basis, spans: spansFor(ctx), settings: workload.EngineSettings,
	}
	if req.GetIdempotencyKey() != "" || l.recorder != nil {
		t.request = req
	}
	t.seat = uplink.Seat{
		Workload: workload.Name, Org: req.GetOrg(), User: req.GetUser(), Actor: slices.Clone(req.GetActor()), Label: req.GetLabel(), Lease: lease,
		Stream: hashring.Key(req.GetOrg(), req.GetStreamType(), req.GetStream()), Holder: seatHolder{t}, Attended: embedded || req.GetConfirmEnd(),
	}
	t.ctx, t.cancel = context.WithCancelCause(ctx)
	return t, nil
}

// refuse discards a ticket that the table did not take.
func (l *Leader) refuse(t *Ticket, why *apiv1.Error) error {
	t.cancel(why)
	return l.countRefusal(why)
}

func (l *Leader) countRefusal(why *apiv1.Error) error {
	l.activity.reject()
	l.metrics.refused.WithLabelValues(why.GetCode()).Inc()
	return why
}

func checkRequest(req *apiv1.AdmitRequest) *apiv1.Error {
	if req.GetScanBytes() < 0 {
		return apierr.Invalid("scan_bytes is %d: use 0 or more", req.GetScanBytes())
	}
	if len(req.GetActor()) > maxActorDepth {
		return apierr.Invalid("actor has %d levels: use at most %d", len(req.GetActor()), maxActorDepth)
	}
	for _, level := range req.GetActor() {
		if level == "" {
			return apierr.Invalid("actor has an empty level: name it or leave it out")
		}
		if err := checkText("actor", level, maxNameBytes); err != nil {
			return err
		}
	}
	return cmp.Or(
		checkText("workload", req.GetWorkload(), maxNameBytes), checkText("kind", req.GetKind(), maxNameBytes),
		checkText("org", req.GetOrg(), maxNameBytes), checkText("user", req.GetUser(), maxNameBytes),
		checkText("stream_type", req.GetStreamType(), maxNameBytes), checkText("stream", req.GetStream(), maxNameBytes),
		checkText("idempotency_key", req.GetIdempotencyKey(), maxNameBytes), checkText("label", req.GetLabel(), maxLabelBytes))
}

func checkEnding(e ending) *apiv1.Error {
	if e.resultCount != nil && *e.resultCount < 0 {
		return apierr.Invalid("result_count is %d: use 0 or more", *e.resultCount)
	}
	// Others will follow the link, so it must not be one that runs a script.
	if link, err := url.Parse(e.resultURL); e.resultURL != "" && (err != nil || link.Scheme != "http" && link.Scheme != "https") {
		return apierr.Invalid("result_url is not an http or https link: give one, or leave it out")
	}
	return cmp.Or(checkText("message", e.message, apierr.MaxMessageBytes), checkText("result_url", e.resultURL, apierr.MaxMessageBytes))
}

// checkText also protects the stream to the arbiter: protobuf cannot encode a
// batch in which one string is not UTF-8.
func checkText(field, value string, most int) *apiv1.Error {
	if len(value) > most {
		return apierr.Invalid("%s has %d bytes: use at most %d", field, len(value), most)
	}
	if !utf8.ValidString(value) {
		return apierr.Invalid("%s is not UTF-8 text: convert or escape it", field)
	}
	return nil
}
