package proxy

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/slotd/slotd/internal/testkit"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

func TestARequestGoesToItsNodeAndIsReleased(t *testing.T) {
	f := newFixture(t, 3, "CREATE WORKLOAD default SETTINGS node_selection = 'stream', max_nodes_per_query = 1")
	f = f.proxy(Config{}, "n0="+f.serve(echo("n0")), "n1="+f.serve(echo("n1")), "n2="+f.serve(echo("n2")))
	large, seen := strings.Repeat("0123456789", maxPrefixBytes/4), map[string]bool{}
	for stream := range 20 {
		r := f.call(200, "/q?a=1;2", large, "X-Slotd-Stream", strconv.Itoa(stream), "X-Slotd-Org", "acme", "X-Slotd-Actor", "a|b", memoryHeader, "1", coresHeader, "99")
		ticket, upstream := f.ticket(r.Header.Get(ticketHeader)), r.Header.Get("Upstream")
		seen[upstream] = true
		testkit.Equal(t, "the ticket", fmt.Sprintln(ticket.GetState(), ticket.GetOrg(), ticket.GetActor(), ticket.GetNodes()[0].GetName()),
			"TICKET_STATE_COMPLETED acme [a b] "+upstream+"\n")
		testkit.Equal(t, "the request arrived whole", strings.HasPrefix(r.body, "a=1;2\n"+large+"\n"), true)
		testkit.Contains(t, r.body[len(large):], ticketHeader+": "+ticket.GetId(), nodesHeader+": "+upstream, memoryHeader+": 5368709120")
		testkit.Equal(t, "a caller's allowance is passed on", strings.Contains(r.body, coresHeader), false)
	}
	testkit.Equal(t, "the upstreams used", len(seen), 3)
}

func TestWithoutAgentsItBalancesAndPassesOverADeadUpstream(t *testing.T) {
	f, dead := newFixture(t, 0, oneAtATime), httptest.NewServer(nil)
	f = f.proxy(Config{}, f.serve(echo("a")), dead.URL, f.serve(echo("b")))
	lone := f.proxy(Config{}, dead.URL)
	dead.Close()
	seen := map[string]int{}
	for range 12 {
		r := f.call(200, "/", "the body")
		testkit.Contains(t, r.body, "the body")
		seen[r.Header.Get("Upstream")]++
	}
	testkit.Equal(t, fmt.Sprint("both are used in ", seen), seen["a"] >= 3 && seen["b"] >= 3, true)
	r := lone.call(502, "/", "")
	testkit.Contains(t, r.body+f.ticket(r.Header.Get(ticketHeader)).GetMessage(), "connection refused", "the answer was 502")
}

func TestUpstreamsAreMatchedToNodes(t *testing.T) {
	node := []*apiv1.TicketNode{{Name: "ch-1", Address: "[fd00::1]:7071"}}
	for given, want := range map[string]string{
		"ch-0=a:1 ch-1=https://b:2/base":      "[https://b:2/base] true",
		"ch-0.db:8123 ch-1.db:8123":           "[http://ch-1.db:8123] true",
		"[fd00::2]:8123 [fd00::1]:8123":       "[http://[fd00::1]:8123] true",
		"http://{host}:8123":                  "[http://[fd00::1]:8123] true",
		"http://{node}.db:8123":               "[http://ch-1.db:8123] true",
		"ch-0=a:1 spare:1":                    "[http://spare:1] false",
		"ch-0=a:1":                            "[] false",
		"ftp://a":                             `the upstream "ftp://a" is not allowed`,
		"http://ana:secret@a":                 "an upstream must not have a password in it: callers send their own",
		"a=b:1 a=c:1":                         `node "a" has two upstreams`,
		"http://{node}:8123 http://{host}:80": "only one upstream",
	} {
		u, err := newUpstreams(strings.Fields(given))
		if err != nil {
			testkit.Contains(t, err.Error(), want)
		} else {
			testkit.Equal(t, given, fmt.Sprint(u.choose(node, "")), want)
		}
	}
}

func TestAClientThatLeavesWhileQueuedGivesUpItsPlace(t *testing.T) {
	f := newFixture(t, 0, oneAtATime)
	f = f.proxy(Config{}, f.serve(func(http.ResponseWriter, *http.Request) { t.Error("the upstream was called") }))
	release := f.occupy(false)
	ctx, leave := context.WithCancel(t.Context())
	done := f.begin(ctx, "/", "a body that the server has to read before it can notice")
	f.await(1, 1)
	leave()
	<-done
	f.await(1, 0)
	release()
	f.await(0, 0)
}

// hanging sends a line if asked to, and then waits until the request is stopped.
func hanging(began chan string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/stream" {
			_, _ = io.WriteString(w, "first\n")
			_ = http.NewResponseController(w).Flush()
		}
		began <- r.Header.Get(ticketHeader)
		<-r.Context().Done()
		began <- "stopped"
	}
}

func TestACancelledTicketOrAClientThatLeavesStopsTheUpstream(t *testing.T) {
	f, events := newFixture(t, 1, oneAtATime), make(chan string, 2)
	f = f.proxy(Config{}, f.serve(hanging(events)))
	cancel := func() {
		_, err := f.client.API().ReleaseTicket(t.Context(), &apiv1.ReleaseTicketRequest{Id: <-events, Message: "enough"})
		testkit.OK(t, err)
		testkit.Equal(t, "the upstream", <-events, "stopped")
		f.await(0, 0)
	}
	done := f.begin(t.Context(), "/", "")
	cancel()
	r := <-done
	testkit.Contains(t, r.Status+r.body, "409", "enough")

	answer, err := http.DefaultClient.Do(f.request(t.Context(), "/stream", ""))
	testkit.OK(t, err)
	defer answer.Body.Close()
	lines := bufio.NewReader(answer.Body)
	first, _ := lines.ReadString('\n')
	testkit.Equal(t, "what is streamed before the end", first, "first\n")
	cancel()
	_, err = io.ReadAll(lines)
	testkit.Equal(t, "the end of a reply that was cut", err, io.ErrUnexpectedEOF)

	ctx, leave := context.WithCancel(t.Context())
	done = f.begin(ctx, "/", "")
	id := <-events
	leave()
	<-done
	testkit.Equal(t, "the upstream", <-events, "stopped")
	testkit.Equal(t, "the ticket", f.ticket(id).GetMessage(), "its client left")
}

func TestTheMiddlewareReleasesAfterAPanic(t *testing.T) {
	f, ids := newFixture(t, 0, oneAtATime), make(chan string, 1)
	admit, err := Middleware(Config{Client: f.client})
	testkit.OK(t, err)
	f.url = f.serve(admit(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		ids <- TicketOf(r.Context()).ID()
		panic(http.ErrAbortHandler)
	})).ServeHTTP)
	<-f.begin(t.Context(), "/", "x")
	testkit.Equal(t, "the ticket", f.ticket(<-ids).GetMessage(), "the reply was cut short")
}

func TestAFullQueueRefusesQueriesInTheEnginesShapeAndPassesTheRest(t *testing.T) {
	f := newFixture(t, 0, oneAtATime)
	upstream := f.serve(echo("a"))
	f.occupy(true)
	for engine, c := range map[Engine]struct {
		shape           string
		queued, passing []string // each a target, then perhaps a space and a body
	}{
		HTTP: {`{"error":{"code":"queue_full"`, []string{"/search", "/ingest", "/ingest/../search", "/healthz/x"}, []string{"/healthz", "/ingest/logs x"}},
		Loki: {
			"queue_full: ", []string{"/loki/api/v1/query_range", "/loki/api/v1/label/app/values", "/prefix/loki/api/v1//series", "/api/prom/query x"},
			[]string{"/ready", "/loki/api/v1/push x", "/otlp/v1/logs x", "/loki/api/v1/tail"},
		},
		OpenObserve: {
			`{"code":429,"message":"queue_full: `, []string{"/api/acme/_search {}", "/api/acme/_search_stream x", "/api/acme/nginx/_around", "/api/acme/prometheus/api/v1/query"},
			[]string{"/healthz", "/api/acme/nginx/_json []", "/api/acme/_bulk x", "/api/acme/streams", "/web/"},
		},
		ClickHouse: {
			"Code: 202. DB::Exception: slotd: queue_full", []string{"/ SELECT 2", "/?query=SELECT+1 +sleep(1)", "/ping?query=SELECT+2", "/ INSERT INTO t SELECT 1", "/route"},
			[]string{"/ping", "/", "/ SELECT 1", "/?query=INSERT+INTO+t+FORMAT+CSV 1,2", "/ kill query where 1", "/?query=SHOW+PROCESSLIST;"},
		},
	} {
		p := f.proxy(Config{Engine: engine, Unqueued: []string{"/ingest/"}}, upstream)
		for _, request := range c.queued {
			target, body, _ := strings.Cut(request, " ")
			r := p.call(429, target, body)
			testkit.Equal(t, "it has the shape, and Retry-After: "+r.body, strings.HasPrefix(r.body, c.shape) && r.Header.Get("Retry-After") == "1", true)
		}
		for _, request := range c.passing {
			target, body, _ := strings.Cut(request, " ")
			testkit.Contains(t, p.call(200, target, body).body, "\n"+body+"\n")
		}
	}
}

func TestBadInputIsNamed(t *testing.T) {
	f := newFixture(t, 0, oneAtATime)
	f = f.proxy(Config{Timeout: time.Millisecond, Headers: map[string]string{"user": "X-Who"}}, f.serve(echo("a")))
	testkit.Contains(t, f.call(400, "/", "", "X-Slotd-Scan-Bytes", "lots").body, "X-Slotd-Scan-Bytes")
	testkit.Contains(t, f.call(400, "/", "", "X-Who", strings.Repeat("x", 300)).body, "user has 300 bytes")
	_, err := New(Config{Engine: "trino", Headers: map[string]string{"usr": "X", "org": "a b"}, Unqueued: []string{"x"}}, "a:1")
	testkit.Contains(t, err.Error(), `no engine "trino"`, `no header can set "usr"`, `"a b" cannot be`, "begin with a slash", "Config.Client")
}

func TestBufferedBodiesAreBounded(t *testing.T) {
	b := &buffers{}
	b.held.Store(maxBufferedBytes - 3)
	for body, want := range map[string]string{"KILL QUERY": "", strings.Repeat("x", alwaysReadBytes+1): apiv1.CodeQueueFull} {
		_, free, refusal := b.read(httptest.NewRecorder(), httptest.NewRequestWithContext(t.Context(), http.MethodPost, "/", strings.NewReader(body)))
		free()
		testkit.Equal(t, "the refusal", refusal.GetCode(), want)
		testkit.Equal(t, "what is held after it", b.held.Load(), maxBufferedBytes-3)
	}
}

func TestAnUpstreamMayAnswerWhileTheBodyIsStillComing(t *testing.T) {
	f := newFixture(t, 0, oneAtATime)
	f = f.proxy(Config{}, f.serve(func(w http.ResponseWriter, r *http.Request) {
		control := http.NewResponseController(w)
		_, _ = control.EnableFullDuplex(), control.Flush()
		n, _ := io.Copy(io.Discard, r.Body)
		_, _ = fmt.Fprint(w, n)
	}))
	body, sending := io.Pipe()
	req := f.request(t.Context(), "/", "x")
	req.Body, req.ContentLength, req.GetBody = body, 2*maxPrefixBytes+1000, nil
	answered := make(chan struct{})
	go func() {
		_, _ = sending.Write(make([]byte, 2*maxPrefixBytes))
		<-answered
		_, err := sending.Write(make([]byte, 1000))
		sending.CloseWithError(err)
	}()
	answer, err := http.DefaultClient.Do(req)
	close(answered)
	testkit.OK(t, err)
	defer answer.Body.Close()
	got, err := io.ReadAll(answer.Body)
	testkit.OK(t, err)
	testkit.Equal(t, "the bytes that arrived", string(got), strconv.Itoa(2*maxPrefixBytes+1000))
}

func TestACancelFreesTheTicketOfAClientThatHasStoppedReading(t *testing.T) {
	f, stopped := newFixture(t, 0, oneAtATime), make(chan struct{})
	f = f.proxy(Config{}, f.serve(func(w http.ResponseWriter, _ *http.Request) {
		defer close(stopped)
		for chunk := make([]byte, 1<<20); ; {
			if _, err := w.Write(chunk); err != nil {
				return
			}
		}
	}))
	answer, err := http.DefaultClient.Do(f.request(t.Context(), "/", ""))
	testkit.OK(t, err)
	defer answer.Body.Close()
	_, err = f.client.API().ReleaseTicket(t.Context(), &apiv1.ReleaseTicketRequest{Id: answer.Header.Get(ticketHeader)})
	testkit.OK(t, err)
	<-stopped
	f.await(0, 0)
}
