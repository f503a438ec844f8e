package client

import (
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
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
	"github.com/slotd/slotd/pkg/security"
)

const (
	connectWait = 3 * time.Second
	// maxReplyBytes is room for a full page of tickets with many nodes.
	maxReplyBytes = 64 << 20
	// maxLearnt bounds the leaders that a client knows without having been given them.
	maxLearnt = 16
)

// notSentError is the failure of a call that cannot have reached a leader.
type notSentError struct{ error }

func (e notSentError) Unwrap() error { return e.error }

// conn carries calls to one leader.
type conn interface {
	invoke(ctx context.Context, method string, req, reply proto.Message) error
	close()
}

type leader struct {
	url *url.URL
	conn
}

func newLeader(server string, creds *credentials) (*leader, error) {
	if !strings.Contains(server, "://") {
		server = map[bool]string{true: "http://", false: "https://"}[creds.files == security.TLS{}] + server
	}
	target, err := url.Parse(server)
	switch {
	case err != nil || target.Host == "":
	case target.User != nil:
		return nil, errors.New("a server's address must not have a password in it: use a token")
	case creds.files != security.TLS{} && (target.Scheme == "http" || target.Scheme == "grpc"):
		return nil, fmt.Errorf("TLS files are given, but the server %s is without TLS: write %ss://", server, target.Scheme)
	case target.Scheme == "http" || target.Scheme == "https":
		return &leader{target, newHTTPConn(target, creds)}, nil
	case target.Scheme == "grpc" || target.Scheme == "grpcs":
		conn, err := newGRPCConn(target, creds)
		return &leader{target, conn}, err
	}
	return nil, errors.New("a server's address is not allowed: use http://HOST:PORT, or https, grpc or grpcs")
}

// leaders passes each call to the leader that last answered, and then to the others.
type leaders struct {
	credentials *credentials

	mu sync.Mutex
	// all has those that were given, and then those learnt of, oldest first.
	all     []*leader
	given   int
	current *leader
	closed  bool
}

func (ls *leaders) NewStream(context.Context, *grpc.StreamDesc, string, ...grpc.CallOption) (grpc.ClientStream, error) {
	return nil, errors.New("the API has no streams")
}

func (ls *leaders) inTurn() []*leader {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	first := max(slices.Index(ls.all, ls.current), 0)
	return slices.Concat(ls.all[first:], ls.all[:first])
}

// passOver moves on from a leader that failed, unless another call already has.
func (ls *leaders) passOver(failed *leader) {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	if at := max(slices.Index(ls.all, ls.current), 0); ls.all[at] == failed {
		ls.current = ls.all[(at+1)%len(ls.all)]
	}
}

func (ls *leaders) Invoke(ctx context.Context, method string, args, into any, _ ...grpc.CallOption) (first error) {
	req, isRequest := args.(proto.Message)
	reply, isReply := into.(proto.Message)
	if !isRequest || !isReply {
		return fmt.Errorf("%s was called without messages", method)
	}
	began := time.Now()
	for _, l := range ls.inTurn() {
		asked := time.Now()
		err := l.invoke(ctx, method, withTimeLeft(req, began), reply)
		if err == nil {
			ls.learn(l, reply)
			return nil
		}
		if ctx.Err() != nil {
			// A leader that is silent about a renewal has failed, unless others used up
			// its time. Other calls may be meant to wait.
			if errors.Is(ctx.Err(), context.DeadlineExceeded) && method == apiv1.Leader_RenewTicket_FullMethodName && time.Since(asked) > asked.Sub(began) {
				ls.passOver(l)
			}
			return context.Cause(ctx)
		}
		failure := apierr.FromCall("the leader at "+l.url.String(), err)
		if failure.GetCode() != apiv1.CodeUnavailable {
			return failure
		}
		if ls.passOver(l); first == nil || apiv1.AsError(err) != nil {
			first = failure
		}
		if _, unsent := errors.AsType[notSentError](err); !unsent && !repeatable(req, began) {
			break
		}
	}
	return first
}

// repeatable reports whether a call that may have arrived can be made again. A
// ticket that was admitted without its caller hearing of it ends with its lease.
func repeatable(req proto.Message, began time.Time) bool {
	switch req := req.(type) {
	case *apiv1.PutPolicyRequest, *apiv1.ExecuteSqlRequest, *apiv1.RollBackPolicyRequest, *apiv1.ResetPolicyRequest:
		return false
	case *apiv1.AdmitRequest:
		// Without a timeout of its own, only a leader knows whether that has passed.
		return time.Since(began) < req.GetTimeout().AsDuration() || req.GetTimeout().AsDuration() == 0 && time.Since(began) < apiv1.DefaultTimeout
	}
	return true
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

// learn adds the leaders that a ticket names, to be reached as its own was.
func (ls *leaders) learn(from *leader, reply proto.Message) {
	ticket, _ := reply.(*apiv1.Ticket)
	if len(ticket.GetOtherLeaders()) == 0 {
		return
	}
	ls.mu.Lock()
	defer ls.mu.Unlock()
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
		if l, err := newLeader(from.url.Scheme+"://"+host, ls.credentials); err == nil {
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
