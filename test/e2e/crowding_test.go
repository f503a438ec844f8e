package e2e

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/slotd/slotd/internal/testkit"
	"github.com/slotd/slotd/internal/transport"
	"github.com/slotd/slotd/internal/wake"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
	"github.com/slotd/slotd/pkg/client"
)

// With 40 connections there are 30 places to wait, of which the first user gets 26.
const crowdedConnections, firstUsersPlaces = "40", 26

// crowd makes 100 calls that each wait on a connection of their own, and returns once all
// but firstUsersPlaces have been refused. call returns nil for such a refusal.
func crowd(t *testing.T, call func() error) {
	t.Helper()
	const calls = 100
	var refused atomic.Int64
	var lastFailure atomic.Pointer[error]
	lastFailure.Store(new(error))
	for i := range calls {
		go func() {
			// On a busy machine, a call may lose its connection for being slow to use it.
			for err := call(); err != nil; err = call() {
				lastFailure.Store(new(err))
				if !wake.Sleep(t.Context(), 100*time.Millisecond) {
					return
				}
			}
			refused.Add(1)
		}()
		testkit.Eventually(t, func() error {
			what := fmt.Sprintf("enough are refused (the last failure was %v)", *lastFailure.Load())
			return testkit.Same(what, int(refused.Load()) >= i-firstUsersPlaces-4, true)
		})
	}
	testkit.Eventually(t, func() error { return testkit.Same("the calls refused", refused.Load(), calls-firstUsersPlaces) })
}

func refusedAsFull(r reply, err error) error {
	return errors.Join(err, testkit.Same("a refusal: "+r.body, r.code == http.StatusTooManyRequests && strings.Contains(r.body, "too many calls wait"), true))
}

func TestSystemWaitersLeaveRoomForEveryoneElse(t *testing.T) {
	t.Parallel()
	grpcCall := func(leader *server, call func(apiv1.LeaderClient) error) error {
		api, err := client.New("grpc://" + leader.Listen)
		if err != nil {
			return err
		}
		context.AfterFunc(leader.t.Context(), api.Close) // It stays connected after a refusal.
		err = call(api.API())
		return testkit.Same(fmt.Sprint("the code of ", err), apiv1.AsError(err).GetCode(), apiv1.CodeQueueFull)
	}
	for name, wait := range map[string]func(leader *server, queued string) error{
		"http admit": func(leader *server, _ string) error {
			return refusedAsFull(leader.try("POST", "/v1/tickets", `{"user": "greedy"}`))
		},
		"http poll": func(leader *server, queued string) error {
			return refusedAsFull(leader.try("GET", "/v1/tickets/"+queued+"?wait=10m", ""))
		},
		"grpc admit": func(leader *server, _ string) error {
			return grpcCall(leader, func(api apiv1.LeaderClient) error {
				_, err := api.Admit(leader.t.Context(), &apiv1.AdmitRequest{User: "greedy"})
				return err
			})
		},
		"grpc poll": func(leader *server, queued string) error {
			return grpcCall(leader, func(api apiv1.LeaderClient) error {
				_, err := api.GetTicket(leader.t.Context(), &apiv1.GetTicketRequest{Id: queued, Wait: durationpb.New(10 * time.Minute)})
				return err
			})
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := newCluster(t, 0, 0, "USER_SHORT_MAX_CONCURRENCY=1")
			leader := c.start("leader", "l0", "--max-connections", crowdedConnections).ready("leader")
			c.leaders = []*server{leader}
			leader.submit(201, `"user": "greedy"`)
			queued, held := leader.submit(202, `"user": "greedy"`), leader.submit(201, `"user": "ana"`)
			crowd(t, func() error { return wait(leader, queued.ID) })
			scheme, address := "http://", leader.HTTP
			if strings.HasPrefix(name, "grpc") {
				scheme, address = "grpc://", leader.Listen
			}
			for range 30 {
				leader.stall(address, "")
				leader.stall(address, "PRI * HT")
			}

			api := clientOfServers(t, scheme+address)
			leader.call(200, "GET", "/healthz", "")
			_, err := api.API().RenewTicket(t.Context(), &apiv1.RenewTicketRequest{Id: held.ID})
			testkit.OK(t, err)
			testkit.OK(t, admitAndRelease(t.Context(), api, client.Query{User: "greedy", Workload: "long"}))
			c.addLeader() // Its session needs the gRPC port.
			c.awaitLeaders(2)

			other := make(chan error, 1)
			go func() { other <- admitAndRelease(t.Context(), api, client.Query{User: "ana", Label: "next"}) }()
			testkit.Eventually(t, func() error {
				return testkit.Same("another user waits", strings.Contains(fmt.Sprint(queuedOnL0(c.via)), "next"), true)
			})
			_, err = api.API().ReleaseTicket(t.Context(), &apiv1.ReleaseTicketRequest{Id: held.ID})
			testkit.OK(t, errors.Join(err, <-other))
		})
	}
}

func TestSystemAHolderWithoutAPlaceToWatchStillHearsOfItsEnd(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 0, 0, "USER_SHORT_MAX_CONCURRENCY=1")
	leader := c.start("leader", "l0", "--max-connections", crowdedConnections).ready("leader")
	leader.submit(201, `"user": "greedy"`)
	crowd(t, func() error { return refusedAsFull(leader.try("POST", "/v1/tickets", `{"user": "greedy"}`)) })
	held, err := c.client(leader).Admit(t.Context(), client.Query{User: "greedy", Workload: "long", Lease: 10 * testkit.Patience})
	testkit.OK(t, err)
	_, err = c.client(leader).API().GetTicket(t.Context(), &apiv1.GetTicketRequest{Id: held.ID(), Etag: held.Info().GetEtag(), Wait: durationpb.New(testkit.Patience)})
	testkit.Fails(t, err, apiv1.CodeQueueFull)
	leader.release(held.ID())
	<-held.Context().Done()
	testkit.Fails(t, context.Cause(held.Context()), apiv1.CodeCancelled)
	testkit.OK(t, held.Release())
}

func TestSystemTheProxysWaitersLeaveRoomForEveryoneElse(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 1, 0, "USER_SHORT_MAX_CONCURRENCY=1")
	engine := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
	defer engine.Close()
	proxy := c.cli("proxy", "--listen", transport.FreeLoopback, "--upstream", engine.URL, "--max-connections", crowdedConnections).ready("proxy")
	proxy.HTTP = proxy.Listen
	c.via.submit(201, `"user": "greedy"`)
	crowd(t, func() error { return refusedAsFull(proxy.try("GET", "/query", "", "X-Slotd-User", "greedy")) })
	for range 60 {
		proxy.stall(proxy.Listen, "GET /que")
	}
	proxy.call(200, "GET", "/ping", "")
	proxy.call(200, "GET", "/query", "", "X-Slotd-User", "ana")
	proxy.call(200, "GET", "/query", "", "X-Slotd-User", "greedy", "X-Slotd-Workload", "long")
	c.awaitCounts("short", 1, firstUsersPlaces)
}

func TestSystemConnectionsStayWithinTheLimitOnOpenFiles(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 0, 0)
	leader := spawn(t, nil, "sh", "-c", `ulimit -n 128 && exec "$@"`, "sh", binary, "leader", "--etcd", c.endpoints, "--http", transport.FreeLoopback).ready("leader")
	testkit.Contains(t, leader.stderr.String(), "ulimit -n")
	for range 150 {
		leader.stall(leader.HTTP, "")
		leader.stall(leader.Listen, "")
	}
	leader.release(leader.submit(201, "").ID)
	testkit.Equal(t, "files are left", leader.metric("process_open_fds") < 128, true)
}
