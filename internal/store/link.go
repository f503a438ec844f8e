package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"google.golang.org/grpc/metadata"

	"github.com/slotd/slotd/internal/wake"
)

// etcd's own client spreads calls over all members that take connections, frozen
// ones included, and resumes a broken watch where it left off, which misses changes
// after a compaction or a restore. So slotd speaks etcd's gRPC API itself.
//
// All calls, watches and leases of a process use one member. A call that fails or
// is overdue starts an inspection, which keeps that member or picks another. Being
// slow is never enough to abandon a call: that takes a move to another member, or
// a new leader in etcd, to which the old one's unfinished work is not passed on.

// pace is how quickly a link doubts its member.
type pace struct {
	// overdueAfter is when a call starts an inspection, and then the time between them.
	overdueAfter time.Duration
	// probePause is the time between an inspection's questions to one member.
	probePause time.Duration
	// headStart lets the member in use win when all come back at once, as they seem
	// to when it is this process that was paused.
	headStart time.Duration
}

var (
	watchfulPace = pace{200 * time.Millisecond, 50 * time.Millisecond, 100 * time.Millisecond}
	// patientPace keeps a thousand agents from swamping an etcd that is slow already.
	// An agent still leaves a silent member within 3.5 s of its last renewal.
	patientPace = pace{time.Second, 500 * time.Millisecond, 300 * time.Millisecond}
)

const (
	// callTimeout bounds every call.
	callTimeout = 5 * time.Second
	// checkEvery is the time between the reads of a watchful link.
	checkEvery = 250 * time.Millisecond
)

var (
	errTimeout = fmt.Errorf("etcd gave no answer in %v", callTimeout)
	errMoved   = errors.New("etcd's member stopped serving")
	errElected = errors.New("etcd has changed its leader")
	// errUnknownOutcome marks a write that reached a member and got no verdict. It is
	// never sent again: the first copy could still land, after later writes.
	errUnknownOutcome = errors.New("the write got no answer")
)

// link is a process's way to etcd.
type link struct {
	members []*member
	login   login
	trouble troubles
	log     *slog.Logger
	// probeKey is any key that the user may read.
	probeKey []byte
	pace

	// doubt asks for an inspection, and inspected is notified after each.
	doubt     wake.Signal
	inspected wake.Broadcast
	// interrupted is notified when etcd has gone back in time, or when all its
	// members are down, as they are during a restore.
	interrupted wake.Broadcast
	life        context.Context //nolint:containedctx // It is the link's own life.
	stop        context.CancelFunc
	running     sync.WaitGroup

	mu  sync.Mutex
	now position
}

// position is what a link knows of etcd at one moment.
type position struct {
	route *route
	// term is that of etcd's own leader, and revision the highest that was seen.
	term     uint64
	revision int64
}

// route is one spell of using a member. Its streams end with it.
type route struct {
	*member
	life context.Context //nolint:containedctx // It is the route's own life.
	end  context.CancelFunc
}

// streamContext is for a stream that outlasts the call that opens it.
func (r *route) streamContext(call context.Context) (context.Context, context.CancelFunc) {
	headers, _ := metadata.FromOutgoingContext(call)
	return context.WithCancel(metadata.NewOutgoingContext(r.life, headers))
}

func newLink(access Access, probeKey string, log *slog.Logger) (*link, error) {
	if len(access.Endpoints) == 0 {
		return nil, errors.New("etcd has no endpoints: give --etcd")
	}
	var addresses []string
	for _, endpoint := range access.Endpoints {
		if err := CheckEndpoint(endpoint); err != nil {
			return nil, err
		}
		addresses = append(addresses, hostPort(endpoint))
	}
	l := &link{
		login:   login{user: access.User, password: access.Password},
		trouble: troubles{where: strings.Join(addresses, ","), log: log},
		log:     log, probeKey: []byte(probeKey), pace: patientPace, doubt: wake.NewSignal(),
	}
	l.life, l.stop = context.WithCancel(context.Background())
	if len(addresses) == 1 && access.Watchful {
		// It may be a load balancer, or only the connection may be dead. Either way a
		// second connection is another path. Agents do without: a thousand new
		// connections would keep an etcd that has paused from renewing their leases.
		addresses = slices.Repeat(addresses, 2)
	}
	for _, address := range addresses {
		m, err := newMember(address, access.TLS)
		if err != nil {
			l.close()
			return nil, err
		}
		l.members = append(l.members, m)
	}
	l.now.route = l.newRoute(l.members[rand.N(len(l.members))])
	if access.Watchful {
		l.pace = watchfulPace
		l.running.Go(l.check)
	}
	l.running.Go(l.inspectOnDemand)
	return l, nil
}

func (l *link) newRoute(m *member) *route {
	life, end := context.WithCancel(l.life)
	return &route{m, life, end}
}

func (l *link) close() {
	l.stop()
	for _, m := range l.members {
		_ = m.conn.Close()
	}
	l.running.Wait()
}

func (l *link) position() position {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.now
}

// reroute ends the route, and with it all watches and overdue calls.
func (l *link) reroute(to *member) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.now.route.end()
	l.now.route = l.newRoute(to)
}

// observe takes the header of a read or write that went through etcd's leader, and
// was sent at the position before. Only a restore makes its revision a lower one.
func (l *link) observe(before position, header *pb.ResponseHeader) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if before.route != l.now.route {
		return
	}
	l.now.term = header.GetRaftTerm()
	if header.GetRevision() >= before.revision {
		l.now.revision = max(l.now.revision, header.GetRevision())
		return
	}
	l.log.Warn("etcd has gone back in time, as after a restore; reading everything again", "revision", header.GetRevision(), "was", before.revision)
	l.now.revision = header.GetRevision()
	l.now.route.end()
	l.now.route = l.newRoute(before.route.member)
	l.interrupted.Notify()
}

// request is one try of a call, on the route of the position.
type request func(ctx context.Context, at position) error

// call tries a request until etcd gives its verdict, for at most callTimeout.
func (l *link) call(ctx context.Context, op operation, send request) error {
	ctx, cancel := context.WithTimeoutCause(ctx, callTimeout, errTimeout)
	defer cancel()
	for {
		at := l.position()
		err := l.try(ctx, at, send)
		if err == nil || isFinal(err) {
			return l.trouble.answered(op, err)
		}
		if expired(ctx) {
			<-ctx.Done()
			return l.trouble.unanswered(op, context.Cause(ctx))
		}
		inspected := l.inspected.Next()
		l.doubt.Raise()
		if errors.Is(err, errUnknownOutcome) || l.life.Err() != nil {
			return err
		}
		select {
		case <-inspected:
		case <-at.route.life.Done():
		case <-ctx.Done():
		}
	}
}

func (l *link) try(ctx context.Context, at position, send request) error {
	ctx, abandon := context.WithCancelCause(ctx)
	defer abandon(nil)
	overdue := time.AfterFunc(l.overdueAfter, func() { abandon(l.oversee(ctx, at)) })
	defer overdue.Stop()
	return l.login.send(ctx, at.route.member, func(ctx context.Context) error { return send(ctx, at) })
}

// oversee returns when there is a reason to abandon an overdue call, or ctx ends.
func (l *link) oversee(ctx context.Context, sent position) error {
	for {
		inspected := l.inspected.Next()
		if sent.route.life.Err() != nil {
			return errMoved
		}
		l.doubt.Raise()
		select {
		case <-inspected:
		case <-sent.route.life.Done():
			return errMoved
		case <-ctx.Done():
			return nil
		}
		if sent.term != 0 && l.position().term != sent.term {
			return errElected
		}
		if !wake.Sleep(ctx, l.overdueAfter) {
			return nil
		}
	}
}

// unknownOutcome explains the error of a write that had been sent.
func unknownOutcome(ctx context.Context, err error) error {
	return fmt.Errorf("%w: %s", errUnknownOutcome, describe(cmp.Or(context.Cause(ctx), err)))
}

func (l *link) read(ctx context.Context, query *pb.RangeRequest) (reply *pb.RangeResponse, _ error) {
	err := l.call(ctx, reading, func(ctx context.Context, at position) (err error) {
		reply, err = at.route.kv.Range(ctx, query)
		if err == nil {
			l.observe(at, reply.GetHeader())
		}
		return err
	})
	return reply, err
}

func (l *link) probeQuery() *pb.RangeRequest {
	return &pb.RangeRequest{Key: l.probeKey, CountOnly: true}
}

// check gives an idle link calls that can be overdue.
func (l *link) check() {
	for wake.Sleep(l.life, checkEvery) {
		_, _ = l.read(l.life, l.probeQuery()) // The call itself acts on a failure.
	}
}
