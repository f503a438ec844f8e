package e2e

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strconv"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/slotd/slotd/internal/testkit"
	"github.com/slotd/slotd/internal/transport"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
	"github.com/slotd/slotd/pkg/client"
)

// roundRobin passes each TCP connection to the next of the targets, as a Kubernetes
// Service does, and returns its own address.
func roundRobin(t testing.TB, targets ...string) string {
	t.Helper()
	l, err := new(net.ListenConfig).Listen(t.Context(), "tcp", transport.FreeLoopback)
	testkit.OK(t, err)
	t.Cleanup(func() { _ = l.Close() })
	pipe := func(from, to net.Conn) {
		defer to.Close()
		_, _ = io.Copy(to, from) // The other direction sees a failure too.
	}
	go func() {
		for turn := 0; ; turn++ {
			near, err := l.Accept()
			if err != nil {
				return
			}
			far, err := new(net.Dialer).DialContext(t.Context(), "tcp", targets[turn%len(targets)])
			if err != nil {
				_ = near.Close()
				continue
			}
			go pipe(near, far)
			go pipe(far, near)
		}
	}()
	return l.Addr().String()
}

// waysTo returns values of --server that lead to the first leader, and then to the second.
func waysTo(t testing.TB, first, second *server) map[string]string {
	t.Helper()
	return map[string]string{
		"http":          "http://" + first.HTTP + ",http://" + second.HTTP,
		"grpc":          "grpc://" + first.Listen + ",grpc://" + second.Listen,
		"balanced-http": "http://" + roundRobin(t, first.HTTP, second.HTTP),
		"balanced-grpc": "grpc://" + roundRobin(t, first.Listen, second.Listen),
	}
}

func clientOfServers(t testing.TB, servers string) *client.Client {
	t.Helper()
	api, err := client.New(servers)
	testkit.OK(t, err)
	t.Cleanup(api.Close)
	return api
}

// admitAndRelease fails after testkit.Patience, long before the query's own timeout.
func admitAndRelease(ctx context.Context, api *client.Client, q client.Query) error {
	ctx, cancel := context.WithTimeout(ctx, testkit.Patience)
	defer cancel()
	held, err := api.Admit(ctx, q)
	if err != nil {
		return fmt.Errorf("%s: %w", q.Label, err)
	}
	return held.Release()
}

// queuedOnL0 returns the labels of the tickets that wait on the leader l0, by their IDs.
func queuedOnL0(leader *server) map[string]string {
	leader.t.Helper()
	labels := map[string]string{}
	for _, t := range parse[struct {
		Tickets []struct{ ID, Label, Leader string }
	}](leader.t, leader.call(200, "GET", "/v1/tickets?state=queued", "").body).Tickets {
		if t.Leader == "l0" {
			labels[t.ID] = t.Label
		}
	}
	return labels
}

func TestSystemCallersTurnFromAFrozenLeader(t *testing.T) {
	t.Parallel()
	t.Run("new", func(t *testing.T) {
		t.Parallel()
		turnFromAFrozenLeader(t, binary, "http", "grpc", "balanced-http", "balanced-grpc")
	})
	t.Run("release 1", func(t *testing.T) {
		t.Parallel()
		// It sends no heartbeats, so over HTTP a balancer hides which of its leaders is frozen.
		turnFromAFrozenLeader(t, release1(t), "http", "grpc", "balanced-grpc")
	})
}

func turnFromAFrozenLeader(t *testing.T, program string, ways ...string) {
	c := newCluster(t, 0, 0, "SHORT_MAX_CONCURRENCY=1", "LONG_MAX_CONCURRENCY=50", "BACKGROUND_MAX_CONCURRENCY=50")
	start := func(name string) *server {
		return spawn(t, c.env, program, "leader", "--etcd", c.endpoints, "--name", name, "--http", transport.FreeLoopback).ready("leader")
	}
	healthy := start("l0")
	frozen := start("l1")
	c.via = healthy
	blocker := healthy.submit(201, "")

	var waiters, others errgroup.Group
	var warm []*client.Client
	var held []*client.Ticket
	for _, way := range ways {
		moving, staying := clientOfServers(t, waysTo(t, frozen, healthy)[way]), clientOfServers(t, waysTo(t, healthy, frozen)[way])
		waiters.Go(func() error { return admitAndRelease(t.Context(), moving, client.Query{Label: "moves " + way}) })
		waiters.Go(func() error { return admitAndRelease(t.Context(), staying, client.Query{Label: "stays " + way}) })
		api := clientOfServers(t, waysTo(t, frozen, healthy)[way])
		testkit.OK(t, admitAndRelease(t.Context(), api, client.Query{Workload: "background"}))
		warm = append(warm, api)
		ticket, err := clientOfServers(t, waysTo(t, frozen, healthy)[way]).Admit(t.Context(), client.Query{Workload: "long"})
		testkit.OK(t, err)
		held = append(held, ticket)
	}
	c.awaitCounts("short", 1, 2*len(ways))
	places := queuedOnL0(healthy)

	frozen.signal(syscall.SIGSTOP)
	for i, way := range ways {
		cold := clientOfServers(t, waysTo(t, frozen, healthy)[way])
		others.Go(func() error {
			return admitAndRelease(t.Context(), cold, client.Query{Workload: "background", Label: "cold " + way})
		})
		others.Go(func() error {
			return admitAndRelease(t.Context(), warm[i], client.Query{Workload: "background", Label: "warm " + way})
		})
		others.Go(held[i].Release)
	}
	testkit.OK(t, others.Wait())
	testkit.Eventually(t, func() error { return testkit.Same("the waiters on l0", len(queuedOnL0(healthy)), 2*len(ways)) })
	now := queuedOnL0(healthy)
	for id, label := range places {
		testkit.Equal(t, "the waiter in its old place", now[id], label)
	}

	frozen.signal(syscall.SIGCONT)
	c.awaitLeaders(2)
	healthy.release(blocker.ID)
	testkit.OK(t, waiters.Wait())
	c.awaitIdle()
}

func TestSystemCommandsAndTheProxyTurnFromAFrozenLeader(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 2, 0)
	frozen, healthy := c.leaders[0], c.leaders[1] // The first is also the arbiter.
	ways := waysTo(t, frozen, healthy)
	engine := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
	defer engine.Close()
	proxy := c.cli("proxy", "--server", ways["http"], "--listen", transport.FreeLoopback, "--upstream", engine.URL).ready("proxy")
	proxy.HTTP = proxy.Listen
	proxy.call(200, "GET", "/query", "")
	changer := clientOfServers(t, ways["grpc"])
	_, err := changer.API().GetStatus(t.Context(), &apiv1.GetStatusRequest{})
	testkit.OK(t, err)

	frozen.signal(syscall.SIGSTOP)
	commands := []*proc{
		c.cli("run", "--server", ways["balanced-http"], "--", "true"),
		c.cli("tickets", "--server", ways["balanced-grpc"]),
		c.cli("sql", "--server", ways["http"], "CREATE WORKLOAD first IN all"),
	}
	alone := c.cli("run", "--server", frozen.HTTP, "--", "true")
	var calls errgroup.Group
	calls.Go(func() error {
		ctx, cancel := context.WithTimeout(t.Context(), testkit.Patience)
		defer cancel()
		_, err := changer.Policies().ExecuteSql(ctx, &apiv1.ExecuteSqlRequest{Text: []byte("CREATE WORKLOAD second IN all")})
		return err
	})
	proxy.call(200, "GET", "/query", "")
	testkit.OK(t, calls.Wait())
	for _, command := range commands {
		command.wantExit(0)
	}
	alone.wantExit(1)
	testkit.Contains(t, alone.stderr.String(), frozen.HTTP, "silent")

	frozen.signal(syscall.SIGCONT)
	c.awaitLeaders(2)
	c.awaitIdle()
	testkit.Equal(t, "the policy's version", healthy.call(200, "GET", "/v1/policy", "").header.Get("ETag"), `"2"`)
}

func TestSystemForwardedCallsGetPastAFrozenLeader(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 2, 0, "SHORT_MAX_CONCURRENCY=1", "LONG_MAX_CONCURRENCY=50")
	frozen, healthy := c.leaders[0], c.leaders[1]
	watched := frozen.submit(201, "")
	etag := parse[struct{ Etag string }](t, healthy.call(200, "GET", "/v1/tickets/"+watched.ID, "").body).Etag

	frozen.signal(syscall.SIGSTOP)
	var calls errgroup.Group
	want := func(code int, method, path, body string) {
		calls.Go(func() error {
			r, err := healthy.try(method, path, body)
			return errors.Join(err, testkit.Same("the status of "+path+": "+r.body, r.code, code))
		})
	}
	want(200, "GET", "/v1/tickets/"+watched.ID+"?wait=10m&etag="+etag, "")
	for key := range 24 { // About half are the frozen leader's.
		want(201, "POST", "/v1/tickets", `{"workload": "long", "idempotency_key": "`+strconv.Itoa(key)+`"}`)
	}
	testkit.OK(t, calls.Wait())
}

func TestSystemAChangeOfPolicyThatGetsNoAnswerIsNotSentAgain(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 1, 0)
	c.via.call(200, "POST", "/v1/sql", "CREATE WORKLOAD etl IN all")
	link := newRelay(t, c.via.HTTP)
	link.mute.Store(new("POST /v1/policy/rollback"))
	_, err := clientOfServers(t, link.address+","+link.address).Policies().RollBackPolicy(t.Context(), &apiv1.RollBackPolicyRequest{Version: new(int64(0))})
	testkit.Fails(t, err, apiv1.CodeUnavailable, "silent", "may or may not")
	testkit.Eventually(t, func() error {
		return testkit.Same("the policy's version", c.via.call(200, "GET", "/v1/policy", "").header.Get("ETag"), `"2"`)
	})
}

// BenchmarkRecoveryFromAFrozenLeader has a target of 5 s, from the freeze to the grant.
func BenchmarkRecoveryFromAFrozenLeader(b *testing.B) {
	for _, way := range []string{"http", "grpc", "balanced-http", "balanced-grpc"} {
		for _, when := range []string{"cold", "connected", "waiting"} {
			b.Run(way+"/"+when, func(b *testing.B) {
				c := newCluster(b, 2, 0, "SHORT_MAX_CONCURRENCY=1")
				testkit.Timing(b, func() time.Duration { return c.timeTurn(way, when) })
			})
		}
	}
}

// timeTurn freezes the arbiter, which is the worse case.
func (c *cluster) timeTurn(way, when string) time.Duration {
	arbiter := c.awaitLeaders(2)
	frozen := c.leaders[arbiter]
	c.via = c.leaders[1-arbiter]
	api, blocker := clientOfServers(c.t, waysTo(c.t, frozen, c.via)[way]), c.via.submit(201, "")
	var query errgroup.Group
	ask := func() { query.Go(func() error { return admitAndRelease(c.t.Context(), api, client.Query{}) }) }
	switch when {
	case "connected":
		testkit.OK(c.t, admitAndRelease(c.t.Context(), api, client.Query{Workload: "long"}))
	case "waiting":
		ask()
		c.awaitCounts("short", 1, 1)
	}
	frozen.signal(syscall.SIGSTOP)
	began := time.Now()
	if when != "waiting" {
		ask()
	}
	// The signal takes a moment. A grant that the arbiter made in it would hold the slot for a lease.
	c.awaitLeaders(1)
	c.via.release(blocker.ID)
	testkit.OK(c.t, query.Wait())
	took := time.Since(began)
	frozen.signal(syscall.SIGCONT)
	c.awaitLeaders(2)
	c.awaitIdle()
	return took
}
