//go:build system

package system

import (
	"context"
	"fmt"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/slotd/slotd/internal/testkit"
	"github.com/slotd/slotd/internal/wake"
)

const (
	heavyCallers, floodTime = 24, 20 * time.Second
	// Each is the rows that a query hashes: about 20 ms and 300 ms of a core.
	lightRows, heavyRows = 2_000_000, 30_000_000
	thinkTime            = 50 * time.Millisecond
)

// hash returns how long the query took.
func (e endpoint) hash(b *testing.B, params string, rows int) time.Duration {
	b.Helper()
	began := time.Now()
	if answer := e.query(b.Context(), params, fmt.Sprintf("SELECT sum(sipHash64(number)) FROM numbers(%d)", rows)); !strings.HasPrefix(answer, "200 ") {
		b.Errorf("%s with %q: %s", e, params, answer)
	}
	return time.Since(began)
}

// flood has one user send light queries beside callers that send heavy ones without a
// pause. The throughput is all rows over the time until the last query has ended.
func (e endpoint) flood(b *testing.B, lightParams, heavyParams string) (p99 time.Duration, rowsPerSecond float64) {
	b.Helper()
	ctx, cancel := context.WithTimeout(b.Context(), floodTime)
	defer cancel()
	var rows atomic.Int64
	var callers sync.WaitGroup
	began := time.Now()
	for range heavyCallers {
		callers.Go(func() {
			for ; ctx.Err() == nil; rows.Add(heavyRows) {
				e.hash(b, heavyParams, heavyRows)
			}
		})
	}
	var took []time.Duration
	for ; wake.Sleep(ctx, thinkTime); rows.Add(lightRows) {
		took = append(took, e.hash(b, lightParams, lightRows))
	}
	callers.Wait()
	slices.Sort(took)
	return took[len(took)*99/100], float64(rows.Load()) / time.Since(began).Seconds()
}

func median[T float64 | time.Duration](values []T) T {
	return slices.Sorted(slices.Values(values))[len(values)/2]
}

// BenchmarkClickHouseFlood reports medians over its iterations, each of which floods
// the server once directly and once through the proxy.
func BenchmarkClickHouseFlood(b *testing.B) {
	c := startClickHouse(b, fmt.Sprintf(`CREATE WORKLOAD all; CREATE WORKLOAD interactive IN all;
		CREATE WORKLOAD batch IN all SETTINGS max_concurrent_queries = %d`, runtime.NumCPU()), "1")
	testkit.Equal(b, "a warm-up", c.proxied.query(b.Context(), "", "SELECT 2"), "200 2")
	figures := map[string][]float64{}
	add := func(name string, value float64) { figures[name] = append(figures[name], value) }
	millis := func(d time.Duration) float64 { return d.Seconds() * 1000 }
	for b.Loop() {
		var direct, added []time.Duration
		for range 100 {
			direct = append(direct, c.direct.hash(b, "", lightRows))
			added = append(added, c.proxied.hash(b, "workload=interactive", 1)-c.direct.hash(b, "", 1))
		}
		directP99, directRows := c.direct.flood(b, "", "")
		proxiedP99, proxiedRows := c.proxied.flood(b, "workload=interactive", "workload=batch")
		add("idle-ms", millis(median(direct)))
		add("added-ms", millis(median(added)))
		add("direct-p99-ms", millis(directP99))
		add("proxied-p99-ms", millis(proxiedP99))
		add("p99-gain", float64(directP99)/float64(proxiedP99))
		add("throughput-ratio", proxiedRows/directRows)
	}
	b.ReportMetric(0, "ns/op")
	for name, values := range figures {
		b.ReportMetric(median(values), name)
	}
}
