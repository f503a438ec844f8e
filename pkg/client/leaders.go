package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/url"
	"slices"
	"strings"
	"sync"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/slotd/slotd/internal/apierr"
	"github.com/slotd/slotd/internal/silence"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

const (
	// headStart is how long a leader has to answer a probe before the next is asked too.
	headStart = 500 * time.Millisecond
	// maxReplyBytes is room for a full page of tickets with many nodes.
	maxReplyBytes = 64 << 20
	// maxLearnt bounds the leaders that a client knows without having been given them.
	maxLearnt = 16
)

// leaders passes each call to the leader that last answered, and then to the others.
type leaders struct {
	credentials *credentials

	mu sync.Mutex
	// all has those that were given, and then those learnt of, oldest first.
	all   []*leader
	given int
	// current is nil until a leader has answered or failed.
	current *leader
	closed  bool
}

func (ls *leaders) NewStream(context.Context, *grpc.StreamDesc, string, ...grpc.CallOption) (grpc.ClientStream, error) {
	return nil, errors.New("the API has no streams")
}

// inTurn also reports whether anything is known of the first.
func (ls *leaders) inTurn() (_ []*leader, known bool) {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	first := max(slices.Index(ls.all, ls.current), 0)
	return slices.Concat(ls.all[first:], ls.all[:first]), ls.current != nil
}

func (ls *leaders) turnTo(l *leader) {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	ls.current = l
}

// findAlive moves the first of the candidates that answers a probe to their front.
// Asking them one after another would cost the limit on silence for each that is frozen.
func (ls *leaders) findAlive(ctx context.Context, candidates []*leader) ([]*leader, *apiv1.Error) {
	type answer struct {
		at  int
		err error
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	answers, failures := make(chan answer, len(candidates)), make([]error, len(candidates))
	for asked, failed := 0, 0; failed < len(candidates); {
		var next <-chan time.Time
		if at := asked; at < len(candidates) {
			go func() { answers <- answer{at, candidates[at].probe(ctx)} }()
			asked++
			next = time.After(headStart)
		}
		select {
		case <-next:
		case a := <-answers:
			if a.err == nil {
				ls.turnTo(candidates[a.at])
				return slices.Concat(candidates[a.at:], candidates[:a.at]), nil
			}
			failures[a.at] = a.err
			failed++
		}
	}
	return nil, candidates[0].failure(failures[0])
}

// passOver moves on from a leader that failed, unless another call already has.
func (ls *leaders) passOver(failed *leader) {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	if at := max(slices.Index(ls.all, ls.current), 0); ls.all[at] == failed {
		ls.current = ls.all[(at+1)%len(ls.all)]
	}
}

func (ls *leaders) Invoke(ctx context.Context, method string, args, into any, _ ...grpc.CallOption) error {
	req, isRequest := args.(proto.Message)
	reply, isReply := into.(proto.Message)
	if !isRequest || !isReply {
		return fmt.Errorf("%s was called without messages", method)
	}
	failure := ls.invoke(ctx, method, req, reply)
	switch {
	case failure == nil:
		return nil
	case ctx.Err() != nil:
		return context.Cause(ctx)
	}
	return failure
}

func (ls *leaders) invoke(ctx context.Context, method string, req, reply proto.Message) (first *apiv1.Error) {
	began := time.Now()
	untried, known := ls.inTurn()
	if !known && len(untried) > 1 {
		untried, first = ls.findAlive(ctx, untried)
	}
	for retried := false; len(untried) > 0; {
		l, asked := untried[0], time.Now()
		untried = untried[1:]
		err := l.invoke(ctx, method, withTimeLeft(req, began), reply)
		if err == nil {
			ls.learn(l, reply)
			return nil
		}
		failure, worded := l.failure(err), apiv1.AsError(err) != nil
		// A leader that is silent about a renewal has failed, unless others used up its
		// time. The lease may not last until its watch has found that out.
		if errors.Is(ctx.Err(), context.DeadlineExceeded) && method == apiv1.Leader_RenewTicket_FullMethodName && time.Since(asked) > asked.Sub(began) {
			ls.passOver(l)
		}
		if ctx.Err() != nil || failure.GetCode() != apiv1.CodeUnavailable {
			return failure
		}
		ls.passOver(l)
		if first == nil || worded {
			first = failure
		}
		if wasSent(err) && changesPolicy(req) && !worded {
			return apierr.Unavailable("%s; the change may or may not have been made: check the policy's history", failure.GetMessage())
		}
		if wasSent(err) && !repeatable(req, began) {
			break
		}
		silent := errors.Is(err, silence.ErrSilent)
		if !retried && !worded && (silent || wasSent(err)) {
			// Only the connection may have failed, or one process behind a load balancer.
			untried = append(untried, l)
			retried = true
		}
		if silent && len(untried) > 0 {
			untried, _ = ls.findAlive(ctx, untried) // The silence is the failure to report.
		}
	}
	return first
}

func changesPolicy(req proto.Message) bool {
	switch req := req.(type) {
	case *apiv1.PutPolicyRequest:
		return !req.GetDryRun()
	case *apiv1.ExecuteSqlRequest:
		return !req.GetDryRun()
	case *apiv1.RollBackPolicyRequest, *apiv1.ResetPolicyRequest:
		return true
	}
	return false
}

// repeatable reports whether a call that may have arrived can be made again. A
// ticket that was admitted without its caller hearing of it ends with its lease.
func repeatable(req proto.Message, began time.Time) bool {
	if admit, ok := req.(*apiv1.AdmitRequest); ok {
		// Without a timeout of its own, only a leader knows whether that has passed.
		return time.Since(began) < cmp.Or(admit.GetTimeout().AsDuration(), apiv1.DefaultTimeout)
	}
	return !changesPolicy(req)
}

func withTimeLeft(req proto.Message, began time.Time) proto.Message {
	admit, ok := req.(*apiv1.AdmitRequest)
	if spent := time.Since(began).Truncate(10 * time.Millisecond); ok && spent > 0 && admit.GetTimeout().AsDuration() > 0 {
		admit = proto.CloneOf(admit)
		admit.Timeout = durationpb.New(max(admit.GetTimeout().AsDuration()-spent, time.Millisecond))
		return admit
	}
	return req
}

// learn notes that a leader has answered, and adds the leaders that a ticket names, to be reached as its own was.
func (ls *leaders) learn(from *leader, reply proto.Message) {
	ticket, _ := reply.(*apiv1.Ticket)
	ls.mu.Lock()
	defer ls.mu.Unlock()
	ls.current = cmp.Or(ls.current, from)
	for _, other := range ticket.GetOtherLeaders() {
		host := other.GetHttpAddress()
		if strings.HasPrefix(from.url.Scheme, "grpc") {
			host = other.GetAddress()
		}
		// A remote leader's loopback is not this machine's, and must not get the token.
		foreign := isLoopback(host) && !isLoopback(from.url.Host)
		if host == "" || foreign || ls.closed || slices.ContainsFunc(ls.all, func(l *leader) bool { return l.url.Host == host }) {
			continue
		}
		if l, err := ls.newLeader(from.url.Scheme + "://" + host); err == nil {
			ls.all = append(ls.all, l)
		}
		if oldest := ls.given; len(ls.all) > ls.given+maxLearnt {
			if ls.all[oldest] == ls.current {
				oldest++
			}
			ls.all[oldest].close()
			ls.all = slices.Delete(ls.all, oldest, oldest+1)
		}
	}
}

func isLoopback(address string) bool {
	host := (&url.URL{Host: address}).Hostname()
	return host == "localhost" || net.ParseIP(host).IsLoopback()
}

func (ls *leaders) close() {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	ls.closed = true
	for _, l := range ls.all {
		l.close()
	}
}
