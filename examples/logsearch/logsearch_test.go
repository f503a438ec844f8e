package main

import (
	"encoding/json"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/slotd/slotd/internal/testkit"
	"github.com/slotd/slotd/internal/testkit/etcdtest"
	"github.com/slotd/slotd/leader"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
	"github.com/slotd/slotd/pkg/client"
	"github.com/slotd/slotd/querier"
)

const rules = `SET cpu_slot_preemption = true;
CREATE RESOURCE cpu (MASTER THREAD, WORKER THREAD); CREATE RESOURCE disk (READ DISK logs);
CREATE WORKLOAD all SETTINGS node_selection = 'stream', max_nodes_per_query = 2, max_concurrent_threads = 2;
CREATE WORKLOAD default IN all;
CREATE WORKLOAD small IN all SETTINGS resource_share = 0.000001;
CREATE WORKLOAD crawl IN all SETTINGS max_bytes_per_second = 1;`

type engine struct {
	t        *testing.T
	url      string
	queriers map[string]string
	slotd    *client.Client
	// needles are the lines with that word in them, sorted.
	needles []string
}

// newEngine has three queriers, and four files of several blocks each.
func newEngine(t *testing.T) *engine {
	t.Helper()
	e, etcd, random := &engine{t: t, queriers: map[string]string{}}, etcdtest.Start(t), rand.New(rand.NewPCG(1, 0))
	logs, err := os.OpenRoot(t.TempDir())
	testkit.OK(t, err)
	t.Cleanup(func() { _ = logs.Close() })
	testkit.OK(t, logs.Mkdir("nginx", 0o700))
	for file := range 4 {
		var content strings.Builder
		for content.Len() < 3*blockBytes {
			line := fmt.Sprintf("%d/%d %s", file, content.Len(), strings.Repeat("x", random.IntN(200)))
			if file == 0 { // Its lines begin exactly where blocks do.
				line = fmt.Sprintf("%056d", content.Len())
			}
			if file == 0 || random.IntN(2) == 0 {
				line += " needle"
				e.needles = append(e.needles, line)
			}
			content.WriteString(line + "\n")
		}
		testkit.OK(t, logs.WriteFile(fmt.Sprint("nginx/", file), []byte(strings.TrimSuffix(content.String(), "\n")), 0o600))
	}
	slices.Sort(e.needles)
	l, err := leader.Start(t.Context(), leader.Config{Etcd: etcd, Policy: testkit.FromSQL(t, rules), Logger: testkit.Quiet})
	testkit.OK(t, err)
	t.Cleanup(l.Close)
	for _, name := range []string{"a", "b", "c"} {
		agent, err := querier.Start(t.Context(), querier.Config{Etcd: etcd, Name: name, Sizing: querier.Sizing{CPUCores: 2, MemoryBytes: 8 << 30}, Logger: testkit.Quiet})
		testkit.OK(t, err)
		t.Cleanup(agent.Close)
		e.queriers[name] = e.serve(&scanner{agent, logs})
	}
	e.url = e.serve(&coordinator{l, logs, e.queriers})
	e.slotd, err = client.New("grpc://" + l.Address())
	testkit.OK(t, err)
	t.Cleanup(e.slotd.Close)
	testkit.Eventually(t, func() error {
		status, _ := e.slotd.API().GetStatus(t.Context(), &apiv1.GetStatusRequest{})
		return testkit.Same("the nodes", len(status.GetNodes()), 3)
	})
	return e
}

func (e *engine) serve(handler http.Handler) string {
	server := httptest.NewServer(handler)
	e.t.Cleanup(server.Close)
	return server.URL
}

// post returns the status and the body.
func (e *engine) post(url, body string) string {
	req, _ := http.NewRequestWithContext(e.t.Context(), http.MethodPost, url, strings.NewReader(body))
	reply, err := http.DefaultClient.Do(req)
	if err != nil {
		return err.Error()
	}
	defer reply.Body.Close()
	read, _ := io.ReadAll(reply.Body)
	return fmt.Sprint(reply.StatusCode, " ", string(read))
}

func (e *engine) search(workload string) (found result) {
	e.t.Helper()
	answer := e.post(e.url+"/search?stream=nginx&text=needle&workload="+workload, "")
	if err := json.Unmarshal([]byte(strings.TrimPrefix(answer, "200 ")), &found); err != nil {
		e.t.Fatal(answer)
	}
	return found
}

// total sums a column of the scheduler's view over the nodes.
func (e *engine) total(resource, path string, column func(*apiv1.ResourceUse) float64) (sum float64) {
	e.t.Helper()
	tables, err := e.slotd.Policies().GetScheduler(e.t.Context(), &apiv1.ListEntitiesRequest{})
	testkit.OK(e.t, err)
	for _, use := range tables.GetNodeResources() {
		if use.GetResource() == resource && use.GetPath() == path {
			sum += column(use)
		}
	}
	return sum
}

func TestASearchFindsEachLineOnceAndIsCharged(t *testing.T) {
	e := newEngine(t)
	found := e.search("")
	testkit.Equal(t, "the count", found.Count, len(e.needles))
	testkit.Equal(t, "the lines are the same", slices.Equal(found.Lines, e.needles), true)
	testkit.Near(t, "the bytes read", e.total("disk", "/all/default", (*apiv1.ResourceUse).GetUsed), 12*blockBytes+8*overlapBytes, overlapBytes)
	testkit.Equal(t, "CPU time is charged", e.total("cpu", "/all/default", (*apiv1.ResourceUse).GetUsed) > 0, true)

	small := e.search("small") // Its allowance is 4,294 bytes on each of two nodes.
	testkit.Equal(t, "it counts all and keeps some", small.Count == len(e.needles) && small.Truncated, true)
	testkit.Near(t, "the bytes kept", float64(len(strings.Join(small.Lines, ""))), 2*4294-250, 250)

	testkit.Contains(t, e.post(e.queriers["a"], `{"ticket":"none","files":["nginx/0"]}`), "403", "not admitted")
	testkit.Contains(t, e.post(e.url+"/search?stream=..&text=a", ""), "400")
}

func TestACancelStopsASearchThatWaitsForTheDisk(t *testing.T) {
	e, answer := newEngine(t), make(chan string, 1)
	held := func(use *apiv1.ResourceUse) float64 { return float64(use.GetQueued() + use.GetInFlight()) }
	go func() { answer <- e.post(e.url+"/search?stream=nginx&text=needle&workload=crawl", "") }()
	testkit.Eventually(t, func() error {
		return testkit.Same("reads wait", e.total("disk", "/all/crawl", func(use *apiv1.ResourceUse) float64 { return float64(use.GetQueued()) }) > 0, true)
	})
	running, err := e.slotd.API().ListTickets(t.Context(), &apiv1.ListTicketsRequest{})
	testkit.OK(t, err)
	_, err = e.slotd.API().ReleaseTicket(t.Context(), &apiv1.ReleaseTicketRequest{Id: running.GetTickets()[0].GetId(), Message: "too slow"})
	testkit.OK(t, err)
	testkit.Contains(t, <-answer, "502", "too slow")
	testkit.Eventually(t, func() error {
		return testkit.Same("what is held", e.total("disk", "/all", held)+e.total("cpu", "/all", held), 0)
	})
}
