package querier

import (
	"context"
	"crypto/sha256"
	"io"
	"maps"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/slotd/slotd/internal/process"
	"github.com/slotd/slotd/internal/testkit"
)

// shares runs a load for each workload at once, and returns what each did a second.
// The loads count that themselves, apart from the scheduler.
func shares(b *testing.B, sql string, workloads []string, load func(w *Work, did *atomic.Int64)) map[string]float64 {
	b.Helper()
	const settle, span = 6 * time.Second, 5 * time.Second // The burst of a cap lasts for seconds.
	a, err := Start(new(process.Local).Context(b.Context()), Config{
		Sizing: Sizing{CPUCores: float64(runtime.GOMAXPROCS(0)), MemoryBytes: 10 * gib}, Logger: testkit.Quiet,
	})
	testkit.OK(b, err)
	defer a.Close()
	publish(b, a, sql)
	testkit.Eventually(b, func() error { return testkit.Same("the policy is in force", len(a.node.governor.Uses()) > 0, true) })
	var loads sync.WaitGroup
	defer loads.Wait()
	ctx, stop := context.WithCancel(b.Context())
	defer stop()
	did := make([]atomic.Int64, len(workloads))
	for i, workload := range workloads {
		w, err := a.Work(ctx, workload)
		testkit.OK(b, err)
		loads.Go(func() { load(w, &did[i]) })
	}
	time.Sleep(settle)
	began := time.Now()
	for i := range did {
		did[i].Store(0)
	}
	time.Sleep(span)
	rates := map[string]float64{}
	for i, workload := range workloads {
		rates[workload] = float64(did[i].Load()) / time.Since(began).Seconds()
	}
	b.ReportMetric(0, "ns/op")
	return rates
}

// BenchmarkCPUShares reports each workload's part of all cores, in percent.
func BenchmarkCPUShares(b *testing.B) {
	for _, mix := range []string{"analytics+ingestion+development", "analytics", "development", "admin+ingestion"} {
		b.Run(mix, func(b *testing.B) {
			rates := shares(b, testkit.CPUExample, strings.Split(mix, "+"), func(w *Work, nanos *atomic.Int64) {
				_ = w.Run(4*runtime.GOMAXPROCS(0), func(thread *Thread) error {
					for thread.Next() {
						nanos.Add(int64(spin(time.Millisecond)))
					}
					return nil
				})
			})
			for workload, nanos := range rates {
				b.ReportMetric(100*nanos/1e9/float64(runtime.GOMAXPROCS(0)), workload+"-%")
			}
		})
	}
}

// spin uses so much CPU time of a locked thread, and returns how much it really did.
func spin(d time.Duration) (used time.Duration) {
	var block [16 << 10]byte
	for began := threadTime(); used < d; used = threadTime() - began {
		block[0] = sha256.Sum256(block[:])[0]
	}
	return used
}

// BenchmarkDiskShares reports each workload's part of the bytes, in percent, and their sum.
func BenchmarkDiskShares(b *testing.B) {
	const size, block = 64 << 20, 256 << 10
	path := filepath.Join(b.TempDir(), "data")
	testkit.OK(b, os.WriteFile(path, make([]byte, size), 0o600))
	file, err := os.Open(path)
	testkit.OK(b, err)
	defer file.Close()
	for name, limit := range map[string]string{
		"production+development/in-flight": "max_io_requests = 1",
		"production+development/rate":      "max_bytes_per_second = 200000000",
		"admin+production/rate":            "max_bytes_per_second = 200000000",
	} {
		b.Run(name, func(b *testing.B) {
			mix, _, _ := strings.Cut(name, "/")
			rates := shares(b, testkit.DiskExample(limit), strings.Split(mix, "+"), func(w *Work, bytes *atomic.Int64) {
				var readers sync.WaitGroup
				for range 8 {
					readers.Go(func() { readUntilEnded(w.ReaderAt("local", file), size, make([]byte, block), bytes) })
				}
				readers.Wait()
			})
			sum := 0.0
			for _, rate := range rates {
				sum += rate
			}
			for _, workload := range slices.Sorted(maps.Keys(rates)) {
				b.ReportMetric(100*rates[workload]/sum, workload+"-%")
			}
			b.ReportMetric(sum/1e6, "MB/s")
		})
	}
}

func readUntilEnded(from io.ReaderAt, size int64, block []byte, bytes *atomic.Int64) {
	for offset := int64(0); ; offset = (offset + int64(len(block))) % size {
		n, err := from.ReadAt(block, offset)
		if bytes.Add(int64(n)); err != nil {
			return
		}
	}
}
