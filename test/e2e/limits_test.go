package e2e

import (
	"fmt"
	"io"
	"net"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/slotd/slotd/internal/testkit"
)

func (s *server) metric(name string) (value float64) {
	s.t.Helper()
	testkit.Eventually(s.t, func() error {
		r, err := s.try("GET", "/metrics", "")
		if _, rest, found := strings.Cut(r.body, "\n"+name+" "); found {
			line, _, _ := strings.Cut(rest, "\n")
			value, err = strconv.ParseFloat(line, 64)
		} else if err == nil {
			s.t.Fatalf("there is no metric %s", name)
		}
		return err
	})
	return value
}

// stall opens a connection, writes the text and leaves it at that.
func (s *server) stall(address, text string) net.Conn {
	s.t.Helper()
	conn, err := new(net.Dialer).DialContext(s.t.Context(), "tcp", address)
	testkit.OK(s.t, err)
	s.t.Cleanup(func() { _ = conn.Close() })
	_, _ = io.WriteString(conn, text) // It may have been refused already.
	return conn
}

func TestSlowAndVanishedClientsHoldUpNobodyAndLeaveNothing(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 1, 3, oneAtATime...)
	holder := c.via.submit(201, "")
	before := c.via.metric("go_goroutines")
	const post = "POST /v1/tickets HTTP/1.1\r\nHost: localhost\r\nContent-Length: 2\r\n\r\n"
	var conns []net.Conn
	for range 50 {
		conns = append(conns, c.via.stall(c.via.HTTP, "GET /v1/st"), c.via.stall(c.via.HTTP, post+"{"), c.via.stall(c.via.HTTP, post+"{}"), c.via.stall(c.via.Listen, "PRI"))
	}
	c.awaitCounts("short", 1, 50)
	c.via.release(c.via.submit(201, `"workload": "long"`).ID)
	for _, conn := range conns {
		testkit.OK(t, conn.Close())
	}
	c.awaitCounts("short", 1, 0)
	for range 300 {
		c.via.release(c.via.submit(201, `"workload": "long"`).ID)
	}
	c.via.release(holder.ID)
	c.awaitIdle()
	testkit.Eventually(t, func() error {
		now := c.via.metric("go_goroutines")
		return testkit.Same(fmt.Sprintf("%v goroutines are near the %v before", now, before), now <= before+20, true)
	})
}

func TestAConnectionPastTheLimitTakesThePlaceOfAnUnusedOne(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 0, 0)
	leader := c.start("leader", "l0", "--max-connections", "5").ready("leader")
	var unused []net.Conn
	for range 5 {
		unused = append(unused, leader.stall(leader.HTTP, ""))
	}
	leader.call(200, "GET", "/healthz", "")
	testkit.OK(t, unused[0].SetDeadline(time.Now().Add(testkit.Patience)))
	_, err := unused[0].Read(make([]byte, 1))
	testkit.Equal(t, "the answer", err, io.EOF)
	testkit.Equal(t, "some were closed", leader.metric(`slotd_connections_refused_total{listener="http"}`) > 0, true)
}
