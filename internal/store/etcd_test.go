package store

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"path"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"

	"github.com/slotd/slotd/internal/testkit"
	"github.com/slotd/slotd/internal/testkit/etcdtest"
)

// front is a proxy of a real etcd, which lets a test see, hold or answer requests.
type front struct {
	address string
	target  atomic.Pointer[string]
	// intercept gets the last part of each path, such as Txn, and reports whether it has answered.
	intercept atomic.Pointer[func(method string, w http.ResponseWriter, r *http.Request) bool]
}

func newFront(t *testing.T, target string) *front {
	t.Helper()
	f := &front{}
	f.target.Store(&target)
	forGRPC, forAll := new(http.Protocols), new(http.Protocols)
	forGRPC.SetUnencryptedHTTP2(true)
	forAll.SetUnencryptedHTTP2(true)
	forAll.SetHTTP1(true)
	transports := map[int]*http.Transport{1: {DisableKeepAlives: true}, 2: {Protocols: forGRPC}}
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if intercept := f.intercept.Load(); intercept != nil && (*intercept)(path.Base(r.URL.Path), w, r) {
			return
		}
		proxy := httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: *f.target.Load()})
		proxy.Transport = transports[r.ProtoMajor]
		proxy.ErrorLog = slog.NewLogLogger(slog.DiscardHandler, slog.LevelError)
		proxy.ServeHTTP(w, r)
	}))
	server.Config.Protocols = forAll
	server.Start()
	t.Cleanup(transports[2].CloseIdleConnections)
	t.Cleanup(server.Close)
	f.address = server.Listener.Addr().String()
	return f
}

func (f *front) on(intercept func(method string, w http.ResponseWriter, r *http.Request) bool) {
	f.intercept.Store(&intercept)
}

// openThrough returns a store that uses the first front, and may turn to the others.
func openThrough(t *testing.T, fronts ...*front) *Store {
	t.Helper()
	access := Access{Watchful: true}
	for _, f := range fronts {
		access.Endpoints = append(access.Endpoints, f.address)
	}
	s, err := Open(t.Context(), access, "test", testkit.Quiet)
	testkit.OK(t, err)
	t.Cleanup(s.Close)
	e := etcdOf(t, s)
	e.reroute(e.members[0])
	return s
}

func etcdOf(t testing.TB, s *Store) *etcdKV {
	t.Helper()
	e, ok := s.kv.(*etcdKV)
	testkit.Equal(t, "on etcd", ok, true)
	return e
}

func TestASlowWriteIsWaitedFor(t *testing.T) {
	t.Parallel()
	etcd := etcdtest.Start(t)[0]
	slow, spare := newFront(t, etcd), newFront(t, etcd)
	s := openThrough(t, slow, spare)
	term := campaign(t, s, "a")
	// As with a slow disk, reads wait too. They are let go after so many pings that
	// silence would have been noticed.
	var pings, writes atomic.Int32
	synced := make(chan struct{})
	slow.on(func(method string, _ http.ResponseWriter, _ *http.Request) bool {
		switch method {
		case "MemberList":
			if pings.Add(1) == 12 {
				close(synced)
			}
		case "Txn":
			writes.Add(1)
			<-synced
		case "Range":
			<-synced
		}
		return false
	})
	testkit.OK(t, term.Commit(t.Context(), put("1")))
	testkit.Equal(t, "the writes sent", writes.Load(), 1)
	testkit.Equal(t, "the member in use", etcdOf(t, s).position().route.address, slow.address)
}

func TestAWriteToASilentMemberIsGivenUpAndNotSentAgain(t *testing.T) {
	t.Parallel()
	etcd := etcdtest.Start(t)[0]
	silent, spare := newFront(t, etcd), newFront(t, etcd)
	s := openThrough(t, silent, spare)
	term := campaign(t, s, "a")
	silent.on(func(_ string, _ http.ResponseWriter, r *http.Request) bool {
		<-r.Context().Done()
		return true
	})
	err := term.Commit(t.Context(), put("1"))
	testkit.Equal(t, "the outcome is unknown", errors.Is(err, errUnknownOutcome), true)
	testkit.Contains(t, err.Error(), errMoved.Error())
	keys, err := term.CountKeyed(t.Context())
	testkit.OK(t, err)
	testkit.Equal(t, "the keys that the other member has", keys, 0)
}

// Behind a proxy no connection breaks, so only the revision shows the restore.
func TestATermEndsWhenEtcdGoesBackInTimeWithItsKeyAndLease(t *testing.T) {
	t.Parallel()
	original, restored := etcdtest.Start(t), etcdtest.Start(t)
	f := newFront(t, original[0])
	s := openThrough(t, f)
	term := campaign(t, s, "a")

	copied, err := Open(t.Context(), Access{Endpoints: restored}, "test", testkit.Quiet)
	testkit.OK(t, err)
	defer copied.Close()
	_, err = etcdOf(t, copied).position().route.leases.LeaseGrant(t.Context(), &pb.LeaseGrantRequest{ID: term.held.id, TTL: 600})
	testkit.OK(t, err)
	seat, err := copied.kv.txn(t.Context(), guard{key: "absent"}, write{s.prefix + arbiterKey, term.value, term.held.id})
	testkit.OK(t, err)
	testkit.Equal(t, "the term in the copy", seat.revision, term.Number)

	watching := make(chan struct{})
	seen := sync.OnceFunc(func() { close(watching) })
	f.on(func(method string, _ http.ResponseWriter, _ *http.Request) bool {
		if method == "Watch" {
			seen()
		}
		return false
	})
	patience, cancel := context.WithTimeout(t.Context(), testkit.Patience)
	defer cancel()
	var holding sync.WaitGroup
	holding.Go(func() { term.Hold(patience, func() bool { return true }) })
	<-watching
	testkit.OK(t, term.Commit(t.Context(), put("undone")))
	f.target.Store(&restored[0])
	_, err = term.CountKeyed(t.Context())
	testkit.OK(t, err)
	holding.Wait()
	testkit.OK(t, patience.Err())
}

func TestSpaceIsLearntWhereStatusIsForRootOnly(t *testing.T) {
	t.Parallel()
	f := newFront(t, etcdtest.Start(t)[0])
	s := openThrough(t, f)
	var withoutMetrics atomic.Bool
	f.on(func(method string, w http.ResponseWriter, r *http.Request) bool {
		switch {
		case method == "Status":
			w.Header().Set("Content-Type", "application/grpc")
			w.Header().Set("Grpc-Status", "7")
			w.Header().Set("Grpc-Message", "etcdserver: permission denied")
		case method == "metrics" && withoutMetrics.Load():
			http.NotFound(w, r)
		default:
			return false
		}
		return true
	})
	space, err := s.Space(t.Context())
	testkit.OK(t, err)
	testkit.Equal(t, fmt.Sprint("a size and a quota in ", space), space.InUse > 0 && space.Quota > space.InUse, true)

	withoutMetrics.Store(true)
	_, err = s.Space(t.Context())
	testkit.Contains(t, fmt.Sprint(err), "to root only", "404", "upgrade etcd")
	testkit.OK(t, s.Trouble())
}

func commitLargeTickets(t testing.TB, term *Term, count int) {
	t.Helper()
	label := strings.Repeat("x", 100_000)
	for i := range count {
		large := ticket(fmt.Sprint(i))
		large.Label = label
		testkit.OK(t, term.Commit(t.Context(), &Batch{Put: []*Ticket{large}}))
	}
}

func TestLargeValuesAreReadInSmallPages(t *testing.T) {
	t.Parallel()
	f := newFront(t, etcdtest.Start(t)[0])
	s := openThrough(t, f)
	const count = firstPageKeys + pageBytes/100_000 + 10
	commitLargeTickets(t, campaign(t, s, "a"), count)
	var pages atomic.Int32
	f.on(func(method string, _ http.ResponseWriter, r *http.Request) bool {
		if method == "Range" {
			body, _ := io.ReadAll(r.Body)
			r.Body = io.NopCloser(bytes.NewReader(body))
			if bytes.Contains(body, []byte(ticketsDir)) {
				pages.Add(1)
			}
		}
		return false
	})
	pairs, err := s.kv.list(t.Context(), s.span(ticketsDir))
	testkit.OK(t, err)
	testkit.Equal(t, "the tickets", len(pairs), count)
	testkit.Equal(t, "the pages", pages.Load(), 3)
}

// BenchmarkReadLargeTickets reads 256 MiB, as a new arbiter may have to.
func BenchmarkReadLargeTickets(b *testing.B) {
	s, err := Open(b.Context(), Access{Endpoints: etcdtest.Start(b)}, "test", testkit.Quiet)
	testkit.OK(b, err)
	defer s.Close()
	term, err := s.Campaign(b.Context(), process("a", "a"))
	testkit.OK(b, err)
	defer term.Resign()
	const count = 256 << 20 / 100_000
	commitLargeTickets(b, term, count)
	testkit.Timing(b, func() time.Duration {
		began := time.Now()
		grants, err := term.Grants(b.Context())
		testkit.OK(b, err)
		testkit.Equal(b, "the tickets", len(grants.Keyed), count)
		return time.Since(began)
	})
}
