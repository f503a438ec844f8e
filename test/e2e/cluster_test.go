package e2e

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"testing"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"

	"github.com/slotd/slotd/internal/testkit"
	"github.com/slotd/slotd/internal/transport"
)

// cluster is an etcd, leaders l0… and agents n0…, each a process of its own.
type cluster struct {
	t       testing.TB
	env     []string
	dataDir string
	etcd    *server
	// endpoints are what leaders and agents get as --etcd.
	endpoints string
	leaders   []*server
	agents    []*server
	// via is the leader that calls go to unless they name one.
	via  *server
	turn int
}

// newCluster has nodes of 16 cores and 64 GiB. l0 is the arbiter, and calls go
// to the last leader.
func newCluster(t testing.TB, leaders, nodes int, settings ...string) *cluster {
	t.Helper()
	c := &cluster{t: t, env: testkit.Environ(settings...), dataDir: t.TempDir()}
	c.startEtcd(transport.FreeLoopback)
	return c.populate(leaders, nodes)
}

// clusterOn has no processes yet, and uses an etcd that the test runs.
func clusterOn(t testing.TB, endpoints string, settings ...string) *cluster {
	t.Helper()
	return &cluster{t: t, env: testkit.Environ(settings...), endpoints: endpoints}
}

func (c *cluster) populate(leaders, nodes int) *cluster {
	c.t.Helper()
	for range leaders {
		c.addLeader()
	}
	if nodes > 0 {
		c.addAgents(nodes, "--cpu", "16", "--memory", "64GiB")
	}
	return c
}

func (c *cluster) addLeader() {
	c.via = c.start("leader", "l"+strconv.Itoa(len(c.leaders))).ready("leader")
	c.leaders = append(c.leaders, c.via)
}

func (c *cluster) startEtcd(address string) {
	c.etcd = slotd(c.t, nil, "etcd", "--data-dir", c.dataDir, "--listen", address).ready("etcd")
	c.endpoints = c.etcd.Listen
}

func (c *cluster) start(role, name string, flags ...string) *proc {
	return c.startWith(binary, role, name, flags...)
}

// startWith is start with a binary of the caller's choice, such as a past release's.
func (c *cluster) startWith(program, role, name string, flags ...string) *proc {
	return spawn(c.t, c.env, program, append([]string{role, "--etcd", c.endpoints, "--name", name, "--http", transport.FreeLoopback}, flags...)...)
}

func (c *cluster) addAgents(count int, flags ...string) {
	c.t.Helper()
	var starting []*proc
	for i := range count {
		starting = append(starting, c.start("agent", "n"+strconv.Itoa(len(c.agents)+i), flags...))
	}
	for _, p := range starting {
		c.agents = append(c.agents, p.ready("agent"))
	}
	c.awaitNodes(len(c.agents))
}

// awaitNodes waits until that many nodes are ready.
func (c *cluster) awaitNodes(count int) {
	c.t.Helper()
	c.awaitStatus(func(s status) error {
		ready := 0
		for _, n := range s.Nodes {
			if n.State == "ready" {
				ready++
			}
		}
		return testkit.Same("the nodes that are ready", ready, count)
	})
}

// cli runs a client command against the cluster.
func (c *cluster) cli(args ...string) *proc {
	return slotd(c.t, []string{"SLOTD_SERVER=http://" + c.via.HTTP}, args...)
}

// These mirror the documented JSON, apart from the code that writes it.
type (
	ticket struct {
		ID       string `json:"id"`
		State    string `json:"state"`
		Workload string `json:"workload"`
		Label    string `json:"label"`
		Nodes    []struct {
			Name        string `json:"name"`
			Slots       int    `json:"slots"`
			MemoryBytes int64  `json:"memory_bytes"`
		} `json:"nodes"`
		Position int    `json:"position"`
		Reason   string `json:"reason"`
		Error    struct {
			Code    string `json:"code"`
			Message string `json:"message"`
		} `json:"error"`
	}
	status struct {
		Arbiter    string `json:"arbiter"`
		SlotsTotal int    `json:"slots_total"`
		SlotsUsed  int    `json:"slots_used"`
		Nodes      []struct {
			State string `json:"state"`
		} `json:"nodes"`
		Workloads []workload `json:"workloads"`
		Leaders   []struct {
			Name      string `json:"name"`
			Connected bool   `json:"connected"`
		} `json:"leaders"`
		Warnings []string `json:"warnings"`
	}
	workload struct {
		Name      string `json:"name"`
		Running   int    `json:"running"`
		Queued    int    `json:"queued"`
		SlotLimit int    `json:"slot_limit"`
	}
)

func (s status) workload(name string) workload {
	for _, w := range s.Workloads {
		if w.Name == name {
			return w
		}
	}
	return workload{}
}

type reply struct {
	code   int
	header http.Header
	body   string
}

func (s *server) try(method, path, body string, headers ...string) (reply, error) {
	req, err := http.NewRequestWithContext(s.t.Context(), method, "http://"+s.HTTP+path, strings.NewReader(body))
	if err != nil {
		return reply{}, err
	}
	for i := 0; i < len(headers); i += 2 {
		req.Header.Set(headers[i], headers[i+1])
	}
	answer, err := (&http.Client{Timeout: testkit.Patience}).Do(req)
	if err != nil {
		return reply{}, err
	}
	defer answer.Body.Close()
	read, err := io.ReadAll(answer.Body)
	return reply{answer.StatusCode, answer.Header, string(read)}, err
}

func (s *server) call(wantCode int, method, path, body string, headers ...string) reply {
	s.t.Helper()
	r, err := s.try(method, path, body, headers...)
	testkit.OK(s.t, err)
	testkit.Equal(s.t, fmt.Sprintf("the status of %s %s (%s)", method, path, r.body), r.code, wantCode)
	return r
}

func parse[T any](t testing.TB, encoded string) (value T) {
	t.Helper()
	testkit.OK(t, json.Unmarshal([]byte(encoded), &value))
	return value
}

// submit posts an async ticket with a long lease. fields is JSON without braces.
func (s *server) submit(wantCode int, fields string) ticket {
	s.t.Helper()
	body := `{"async": true, "lease": "10m"` + strings.TrimSuffix(", "+fields, ", ") + "}"
	return parse[ticket](s.t, s.call(wantCode, "POST", "/v1/tickets", body).body)
}

func (s *server) get(id, query string) ticket {
	s.t.Helper()
	return parse[ticket](s.t, s.call(200, "GET", "/v1/tickets/"+id+query, "").body)
}

func (s *server) release(id string) {
	s.t.Helper()
	s.call(200, "DELETE", "/v1/tickets/"+id, "")
}

func (c *cluster) awaitStatus(check func(status) error) {
	c.t.Helper()
	testkit.Eventually(c.t, func() error {
		r, err := c.via.try("GET", "/v1/status", "")
		if err != nil || r.code != 200 {
			return errors.Join(err, errors.New(r.body))
		}
		return check(parse[status](c.t, r.body))
	})
}

func (c *cluster) awaitCounts(name string, running, queued int) {
	c.t.Helper()
	c.awaitStatus(func(s status) error {
		return testkit.Same("running and queued", [2]int{s.workload(name).Running, s.workload(name).Queued}, [2]int{running, queued})
	})
}

// awaitIdle waits until the arbiter, every live agent and etcd hold nothing.
func (c *cluster) awaitIdle() {
	c.t.Helper()
	c.awaitCounts("all", 0, 0)
	c.awaitStatus(func(s status) error { return testkit.Same("the slots used", s.SlotsUsed, 0) })
	for _, agent := range c.agents {
		testkit.Eventually(c.t, func() error {
			if agent.hasExited() {
				return nil
			}
			held := agent.call(200, "GET", "/v1/reservations", "").body
			return testkit.Same("empty: "+held, strings.Contains(held, `"slots_used":0,"reservations":[]`), true)
		})
	}
	testkit.Eventually(c.t, func() error { return testkit.Same("the ticket keys", len(c.keys("/slotd/default/tickets/")), 0) })
}

func etcdClient(t testing.TB, endpoints string) *clientv3.Client {
	t.Helper()
	etcd, err := clientv3.New(clientv3.Config{Endpoints: strings.Split(endpoints, ","), Logger: zap.NewNop()})
	testkit.OK(t, err)
	t.Cleanup(func() { _ = etcd.Close() })
	return etcd
}

func (c *cluster) keys(prefix string) (keys []string) {
	c.t.Helper()
	etcd := etcdClient(c.t, c.endpoints)
	defer etcd.Close()
	found, err := etcd.Get(c.t.Context(), prefix, clientv3.WithPrefix(), clientv3.WithKeysOnly())
	testkit.OK(c.t, err)
	for _, kv := range found.Kvs {
		keys = append(keys, string(kv.Key))
	}
	return keys
}
