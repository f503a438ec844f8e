package proxy

import (
	"cmp"
	"context"
	"io"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"testing"

	"go.uber.org/goleak"

	"github.com/slotd/slotd/internal/testkit"
	"github.com/slotd/slotd/internal/testkit/etcdtest"
	"github.com/slotd/slotd/leader"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
	"github.com/slotd/slotd/pkg/client"
	"github.com/slotd/slotd/querier"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const oneAtATime = "CREATE WORKLOAD default SETTINGS max_concurrent_queries = 1, max_waiting_queries = 1"

// fixture is a real cluster, whose nodes n0… have 4 cores and 10 GiB.
type fixture struct {
	t      *testing.T
	client *client.Client
	url    string
}

func newFixture(t *testing.T, nodes int, sql string) *fixture {
	t.Helper()
	etcd := etcdtest.Start(t)
	for i := range nodes {
		agent, err := querier.Start(t.Context(), querier.Config{
			Etcd: etcd, Name: "n" + strconv.Itoa(i), Gossip: "off", Sizing: querier.Sizing{CPUCores: 4, MemoryBytes: 10 << 30}, Logger: testkit.Quiet,
		})
		testkit.OK(t, err)
		t.Cleanup(agent.Close)
	}
	l, err := leader.Start(t.Context(), leader.Config{Etcd: etcd, Gossip: "off", Policy: testkit.FromSQL(t, sql), Logger: testkit.Quiet})
	testkit.OK(t, err)
	t.Cleanup(l.Close)
	c, err := client.New("grpc://" + l.Address())
	testkit.OK(t, err)
	t.Cleanup(c.Close)
	return &fixture{t: t, client: c}
}

func (f *fixture) serve(handler http.HandlerFunc) (url string) {
	server := httptest.NewServer(handler)
	f.t.Cleanup(server.Close)
	return server.URL
}

func (f *fixture) proxy(cfg Config, upstreams ...string) *fixture {
	f.t.Helper()
	cfg.Client, cfg.Logger = f.client, testkit.Quiet
	handler, err := New(cfg, upstreams...)
	testkit.OK(f.t, err)
	return &fixture{f.t, f.client, f.serve(handler.ServeHTTP)}
}

// echo answers with its name and the request.
func echo(name string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		w.Header().Set("Upstream", name)
		_, _ = io.WriteString(w, r.URL.RawQuery+"\n"+string(body)+"\n")
		_ = r.Header.Write(w)
	}
}

type reply struct {
	*http.Response
	body string
	err  error
}

func (f *fixture) request(ctx context.Context, target, body string, headers ...string) *http.Request {
	method := http.MethodPost
	if body == "" {
		method = http.MethodGet
	}
	req, err := http.NewRequestWithContext(ctx, method, f.url+target, strings.NewReader(body))
	testkit.OK(f.t, err)
	for i := 0; i < len(headers); i += 2 {
		req.Header.Set(headers[i], headers[i+1])
	}
	return req
}

func (f *fixture) begin(ctx context.Context, target, body string, headers ...string) chan reply {
	done, req := make(chan reply, 1), f.request(ctx, target, body, headers...)
	go func() {
		answer, err := http.DefaultClient.Do(req)
		if err != nil {
			done <- reply{err: err}
			return
		}
		defer answer.Body.Close()
		read, err := io.ReadAll(answer.Body)
		done <- reply{answer, string(read), err}
	}()
	return done
}

func (f *fixture) call(wantStatus int, target, body string, headers ...string) reply {
	f.t.Helper()
	r := <-f.begin(f.t.Context(), target, body, headers...)
	testkit.OK(f.t, r.err)
	testkit.Equal(f.t, "the status of "+target+" ("+r.body+")", r.StatusCode, wantStatus)
	return r
}

// ticket returns that of a reply, once it has ended.
func (f *fixture) ticket(id string) (ticket *apiv1.Ticket) {
	f.t.Helper()
	testkit.Eventually(f.t, func() (err error) {
		ticket, err = f.client.API().GetTicket(f.t.Context(), &apiv1.GetTicketRequest{Id: id})
		return cmp.Or(err, testkit.Same("it has ended", ticket.GetState().Ended(), true))
	})
	return ticket
}

func (f *fixture) await(running, queued int32) {
	f.t.Helper()
	testkit.Eventually(f.t, func() error {
		status, err := f.client.API().GetStatus(f.t.Context(), &apiv1.GetStatusRequest{})
		if err != nil {
			return err
		}
		root := status.GetWorkloads()[0]
		return testkit.Same("running and queued", [2]int32{root.GetRunning(), root.GetQueued()}, [2]int32{running, queued})
	})
}

// occupy takes the one place, and with waiting the queue's too.
func (f *fixture) occupy(waiting bool) (release func()) {
	f.t.Helper()
	ctx, cancel := context.WithCancel(f.t.Context())
	_, err := f.client.Admit(ctx, client.Query{})
	if testkit.OK(f.t, err); waiting {
		go func() { _, _ = f.client.Admit(ctx, client.Query{}) }()
		f.await(1, 1)
	}
	f.t.Cleanup(cancel)
	return cancel
}
