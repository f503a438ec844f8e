package intake

import (
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"google.golang.org/grpc/test/bufconn"

	"github.com/slotd/slotd/internal/testkit"
)

// newHTTPRig answers /large with 1 MiB, and holds /work until its caller leaves.
func newHTTPRig(t *testing.T, connections int) *rig {
	r := &rig{t: t, intake: New(), network: bufconn.Listen(128 << 10)}
	server := NewHTTPServer(http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		call := CallOf(req.Context())
		w, refusal := call.Accept(w, req)
		if _, err := io.Copy(io.Discard, req.Body); refusal != nil || err != nil {
			w.Header().Set("Connection", "close")
			w.WriteHeader(http.StatusServiceUnavailable)
			return
		}
		switch req.URL.Path {
		case "/large":
			_, _ = w.Write(make([]byte, 1<<20))
		case "/work":
			defer call.Work()()
			<-req.Context().Done()
		}
	}), testkit.Quiet)
	server.ReadTimeout = TransferWait
	server.WriteTimeout = TransferWait
	go func() { _ = server.Serve(r.intake.Listen(r.network, connections, func() { r.closed.Add(1) })) }()
	t.Cleanup(func() { _ = server.Close() })
	return r
}

func (r *rig) send(text string) net.Conn {
	conn, err := r.network.Dial()
	testkit.OK(r.t, err)
	r.t.Cleanup(func() { _ = conn.Close() })
	_, _ = io.WriteString(conn, text) // It may have been closed already.
	synctest.Wait()
	return conn
}

func (r *rig) probe() string {
	answer, _ := io.ReadAll(r.send("GET / HTTP/1.1\r\nHost: rig\r\nConnection: close\r\n\r\n"))
	return string(answer)
}

func TestStalledHTTPCallsAreBoundedAndEnd(t *testing.T) {
	filler := strings.Repeat("x", 60<<10)
	for text, class := range map[string]Class{
		"GET / HTTP/1.1\r\nFiller: " + filler:                                   Stranger,
		"PUT / HTTP/1.1\r\nHost: rig\r\nContent-Length: 65536\r\n\r\n" + filler: Caller,
		"GET /large HTTP/1.1\r\nHost: rig\r\n\r\n":                              Caller,
	} {
		testkit.Bubble(t, func(t *testing.T) {
			const size = 2 << 20
			r := newHTTPRig(t, 100)
			r.intake.budgets[class].size = size
			for range 60 {
				r.send(text)
			}
			if held := r.held(class); held < size/2 || held > size {
				t.Errorf("%.20q: %d bytes are held", text, held)
			}
			testkit.Contains(t, r.probe(), "200 OK")
			time.Sleep(TransferWait + time.Second)
			r.wantNothingHeld()
		})
	}
}

func TestOnlyConnectionsThatAreWorkedOnCanFillAListener(t *testing.T) {
	testkit.Bubble(t, func(t *testing.T) {
		const work = "GET /work HTTP/1.1\r\nHost: rig\r\n\r\n"
		r := newHTTPRig(t, 3)
		r.send(work)
		r.send(work)
		for _, spare := range []string{"", "GET / HT", "PUT / HTTP/1.1\r\nHost: rig\r\nContent-Length: 9\r\n\r\n", "GET /large HTTP/1.1\r\nHost: rig\r\n\r\n"} {
			r.send(spare)
			testkit.Contains(t, r.probe(), "200 OK")
		}
		testkit.Equal(t, "the connections closed", r.closed.Load(), 4)
		last := r.send(work)
		testkit.Equal(t, "the answer", r.probe(), "")
		testkit.OK(t, last.Close())
		synctest.Wait()
		testkit.Contains(t, r.probe(), "200 OK")
	})
}
