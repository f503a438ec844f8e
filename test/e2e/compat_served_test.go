//go:build system

package e2e

import (
	"encoding/json"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/slotd/slotd/internal/testkit"
	"github.com/slotd/slotd/internal/transport"
)

// clusterOf runs an etcd, a leader and two agents of a tree, with all that adds a metric turned on.
func clusterOf(t *testing.T, tree *sourceTree) *cluster {
	t.Helper()
	etcd := spawn(t, nil, tree.binary, "etcd", "--data-dir", t.TempDir(), "--listen", transport.FreeLoopback).ready("etcd")
	c := clusterOn(t, etcd.Listen, testkit.SlotsOn...)
	resources := writeFile(t, "policy.sql", "CREATE RESOURCE cpu (MASTER THREAD); CREATE RESOURCE reads (READ ANY DISK)")
	c.via = c.startWith(tree.binary, "leader", "l0", "--policy", resources, "--record", filepath.Join(t.TempDir(), "trace.jsonl")).ready("leader")
	for _, name := range []string{"n0", "n1"} {
		c.agents = append(c.agents, c.startWith(tree.binary, "agent", name, "--cpu", "16", "--memory", "64GiB").ready("agent"))
	}
	c.awaitNodes(len(c.agents))
	return c
}

// serversOf adds a proxy to the cluster, sends a query through it, and returns a server of each role.
func serversOf(t *testing.T, tree *sourceTree, c *cluster) map[string]*server {
	t.Helper()
	engine := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
	t.Cleanup(engine.Close)
	proxy := spawn(t, nil, tree.binary, "proxy", "--server", c.via.HTTP, "--listen", transport.FreeLoopback, "--upstream", engine.URL).ready("proxy")
	(&server{proc: proxy.proc, HTTP: proxy.Listen}).call(200, "GET", "/query", "")
	return map[string]*server{"a leader": c.via, "an agent": c.agents[0], "a proxy": proxy}
}

var routePattern = regexp.MustCompile(`^(GET|POST|PUT|PATCH|DELETE) /\S*$`)

// routeFacts calls each route in the release's source on a server of each role.
func routeFacts(t *testing.T, tree, offered *sourceTree) factSet {
	c := clusterOf(t, tree)
	servers := serversOf(t, tree, c)
	facts := factSet{}
	for _, route := range offered.literals(t, routePattern) {
		served := false
		for role, s := range servers {
			held := c.via.submit(201, "")
			// n1 is the node to drain, so that n0 stays ready.
			method, path, _ := strings.Cut(strings.NewReplacer("{id}", held.ID, "{ticket}", held.ID, "{node}", "n1", "{$}", "").Replace(route), " ")
			r, err := s.try(method, path, "")
			testkit.OK(t, err)
			c.via.release(held.ID)
			if r.code == http.StatusNotFound || r.code == http.StatusMethodNotAllowed {
				continue
			}
			served = true
			mediaType, _, _ := strings.Cut(r.header.Get("Content-Type"), ";")
			facts.add(role, "answers", route, "with", strconv.Itoa(r.code), mediaType)
			var fields map[string]json.RawMessage
			_ = json.Unmarshal([]byte(r.body), &fields) // A reply that is not JSON has none.
			for name := range fields {
				facts.add(role, "answers", route, "with the field", name)
			}
		}
		if tree == offered && !served {
			t.Errorf("no server of the release answered %s, so that is not checked: teach routeFacts to call it", route)
		}
	}
	return facts
}

var (
	metricName = regexp.MustCompile(`\bslotd_[a-z_]+[a-z]\b`)
	// metricFact is a type or a series, without its value, in Prometheus's text format.
	metricFact = regexp.MustCompile(`(?m)^(# TYPE slotd_\w+ \w+|slotd_\w+(\{.*\})?)`)
)

// metricFacts scrapes a server of each role, after queries that leave a series in every metric.
func metricFacts(t *testing.T, tree, offered *sourceTree) factSet {
	c := clusterOf(t, tree)
	servers := serversOf(t, tree, c)
	c.via.release(c.via.submit(201, "").ID)
	c.via.call(400, "POST", "/v1/tickets", `{"workload": "all"}`)
	// These two come a moment after the start.
	for s, name := range map[*server]string{c.via: "slotd_etcd_in_use_bytes", c.agents[0]: "slotd_agent_resource_queued"} {
		testkit.Eventually(t, func() error {
			return testkit.Same("there is "+name, strings.Contains(s.call(200, "GET", "/metrics", "").body, name), true)
		})
	}
	facts := factSet{}
	for role, s := range servers {
		for _, fact := range metricFact.FindAllString(s.call(200, "GET", "/metrics", "").body, -1) {
			facts.add(role, "has", fact)
		}
	}
	if tree == offered {
		wantDocumentedMetrics(t, tree, facts)
	}
	return facts
}

// wantDocumentedMetrics fails if a metric would go unchecked because nothing made it appear.
func wantDocumentedMetrics(t *testing.T, tree *sourceTree, facts factSet) {
	manual, err := os.ReadFile(filepath.Join(tree.dir, "docs/operations.md"))
	testkit.OK(t, err)
	documented := metricName.FindAllString(string(manual), -1)
	testkit.Equal(t, "the release documents metrics", len(documented) > 0, true)
	scraped := metricName.FindAllString(strings.Join(slices.Collect(maps.Keys(facts)), "\n"), -1)
	for _, name := range documented {
		if !slices.Contains(scraped, name) {
			t.Errorf("no server of the release showed %s, so that is not checked: teach metricFacts to make it appear", name)
		}
	}
}
