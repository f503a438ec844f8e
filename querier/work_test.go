package querier

import (
	"bytes"
	"errors"
	"io"
	"strings"
	"sync/atomic"
	"testing"
	"testing/iotest"
	"testing/synctest"
	"time"

	"github.com/slotd/slotd/internal/store"
	"github.com/slotd/slotd/internal/testkit"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

// publish stands in for a leader that starts with this policy.
func publish(t testing.TB, a *Agent, sql string) {
	t.Helper()
	testkit.OK(t, a.proc.Store.PublishStartup(t.Context(), store.Startup{Policy: testkit.FromSQL(t, sql)}))
}

func withPolicy(t *testing.T, sql string, test func(*testing.T, *bench)) {
	t.Helper()
	withAgent(t, "", func(t *testing.T, b *bench) {
		publish(t, b.Agent, sql)
		synctest.Wait()
		test(t, b)
	})
}

func (b *bench) work(workload string) *Work {
	b.t.Helper()
	w, err := b.Work(b.t.Context(), workload)
	testkit.OK(b.t, err)
	return w
}

// use returns the row of a path, of which there is one resource.
func (b *bench) use(path string) *apiv1.ResourceUse {
	b.t.Helper()
	synctest.Wait()
	uses, err := apiv1.NewNodeSchedulerClient(b.conn).GetResourceUse(b.t.Context(), &apiv1.GetResourceUseRequest{})
	testkit.OK(b.t, err)
	for _, use := range uses.GetResources() {
		if use.GetPath() == path {
			return use
		}
	}
	b.t.Fatalf("%s is not among %v", path, uses)
	return nil
}

const slowDisk = `CREATE RESOURCE io (READ DISK d, WRITE DISK d); CREATE WORKLOAD all;
	CREATE WORKLOAD w IN all SETTINGS max_bytes_per_second = 1048576, max_burst_bytes = 0; CREATE WORKLOAD default IN all; SET merge_workload = 'w';`

func TestWrappedReadersAndWritersKeepTheirContractsAndTheRate(t *testing.T) {
	withPolicy(t, slowDisk, func(t *testing.T, b *bench) {
		w, content := b.work("w"), bytes.Repeat([]byte("0123456"), 500_000)
		testkit.OK(t, iotest.TestReader(w.Reader("d", bytes.NewReader(content[:1000])), content[:1000]))

		began, got := time.Now(), make([]byte, len(content))
		n, err := w.ReaderAt("d", bytes.NewReader(content)).ReadAt(got, 7)
		testkit.Equal(t, "a read past the end", n == len(content)-7 && errors.Is(err, io.EOF) && bytes.Equal(got[:n], content[7:]), true)
		var written bytes.Buffer
		n, err = w.Writer("d", &written).Write(content)
		testkit.Equal(t, "a large write", n == len(content) && err == nil && bytes.Equal(written.Bytes(), content), true)
		testkit.Near(t, "the seconds for 6.7 MiB, less the last request", time.Since(began).Seconds(), 6.34, 0.01)

		began = time.Now()
		_, err = io.Copy(w.Writer("other", io.Discard), bytes.NewReader(content))
		testkit.Equal(t, "a disk without a resource is not limited", err == nil && time.Since(began) == 0, true)
	})
}

func TestAWaitForADiskEndsWithTheTicket(t *testing.T) {
	withPolicy(t, slowDisk, func(t *testing.T, b *bench) {
		_, r := b.run("q", 1, nil)
		_, err := io.Copy(io.Discard, r.Work().Reader("d", strings.NewReader(strings.Repeat("x", 20<<20))))
		testkit.Equal(t, "the error", err, ErrExpired)
		testkit.Equal(t, "what it holds", b.use("/all").GetInFlight()+b.use("/all").GetQueued(), 0)
	})
}

func TestWorkGoesToTheWorkloadThatThePolicyGivesIt(t *testing.T) {
	withPolicy(t, slowDisk, func(t *testing.T, b *bench) {
		merge, err := b.BackgroundWork(t.Context(), Merge)
		testkit.OK(t, err)
		mutation, err := b.BackgroundWork(t.Context(), Mutation)
		testkit.OK(t, err)
		write := func(w *Work, text string) {
			_, err := io.WriteString(w.Writer("d", io.Discard), text)
			testkit.OK(t, err)
		}
		write(merge, "1")
		write(mutation, "22")
		write(b.work("unknown"), "4444")
		testkit.Equal(t, "the bytes", [3]float64{b.use("/all/w").GetUsed(), b.use("/all/default").GetUsed(), b.use("/all").GetUsed()}, [3]float64{1, 6, 7})

		publish(t, b.Agent, slowDisk+"SET merge_workload = 'default'; SET throw_on_unknown_workload = true")
		synctest.Wait()
		write(merge, "88888888")
		testkit.Equal(t, "the bytes after the change", b.use("/all/default").GetUsed(), 14)
		_, err = b.Work(t.Context(), "unknown")
		testkit.Fails(t, err, apiv1.CodeUnknownWorkload, `"unknown"`)
		_, err = b.Work(t.Context(), "all")
		testkit.Fails(t, err, apiv1.CodeUnknownWorkload, "has children")
	})
}

const threeThreads = `SET cpu_slot_preemption = true; CREATE RESOURCE cpu (MASTER THREAD, WORKER THREAD);
	CREATE WORKLOAD all SETTINGS max_concurrent_threads = 3; CREATE WORKLOAD high IN all SETTINGS priority = -1; CREATE WORKLOAD w IN all`

// job has tasks of 5 ms.
type job struct {
	left, done, threads atomic.Int64
	result              chan error
}

func startJob(w *Work, threads int, tasks int64) *job {
	j := &job{result: make(chan error, 1)}
	j.left.Store(tasks)
	go func() {
		j.result <- w.Run(threads, func(thread *Thread) error {
			j.threads.Add(1)
			defer j.threads.Add(-1)
			for thread.Next() && j.left.Add(-1) >= 0 {
				time.Sleep(5 * time.Millisecond)
				j.done.Add(1)
			}
			return nil
		})
	}()
	return j
}

func (j *job) threadsAfter(d time.Duration) int64 {
	time.Sleep(d)
	synctest.Wait()
	return j.threads.Load()
}

func TestAPoolScalesDownAndUpAndLosesNoTask(t *testing.T) {
	withPolicy(t, threeThreads, func(t *testing.T, b *bench) {
		low := startJob(b.work("w"), 3, 3000)
		testkit.Equal(t, "its threads alone", low.threadsAfter(time.Second), 3)
		high := startJob(b.work("high"), 3, 1200)
		testkit.Equal(t, "its threads while preempted", low.threadsAfter(500*time.Millisecond), 3)
		testkit.Equal(t, "its threads after the timeout", low.threadsAfter(time.Second), 1)
		testkit.OK(t, <-high.result)
		testkit.Equal(t, "its threads once there is room", low.threadsAfter(100*time.Millisecond), 3)
		testkit.OK(t, <-low.result)
		testkit.Equal(t, "the tasks done", [2]int64{low.done.Load(), high.done.Load()}, [2]int64{3000, 1200})
		testkit.Equal(t, "what is held", b.use("/all").GetInFlight()+b.use("/all").GetQueued(), 0)
	})
}

func TestUnscheduledThreadsTakeNoSlots(t *testing.T) {
	withPolicy(t, threeThreads, func(t *testing.T, b *bench) {
		j := startJob(b.work("w").Unscheduled(), 8, 800)
		testkit.Equal(t, "its threads and slots", [2]int64{j.threadsAfter(100 * time.Millisecond), int64(b.use("/all").GetInFlight())}, [2]int64{8, 0})
		testkit.OK(t, <-j.result)
	})
}

func TestAPoolEndsAtAnErrorOrWithItsTicket(t *testing.T) {
	withPolicy(t, threeThreads, func(t *testing.T, b *bench) {
		_, r := b.run("q", 1, nil)
		var tasks atomic.Int64
		testkit.Equal(t, "the error", r.Work().Run(8, func(thread *Thread) error {
			for ; thread.Next(); time.Sleep(time.Millisecond) {
				if tasks.Add(1) == 100 {
					return io.ErrNoProgress
				}
			}
			return nil
		}), io.ErrNoProgress)
		testkit.Equal(t, "the cause", <-startJob(r.Work(), 8, 1<<40).result, ErrExpired)
		testkit.Equal(t, "what is held", b.use("/all").GetInFlight()+b.use("/all").GetQueued(), 0)
	})
}

// On a fake clock no quantum passes, so all is charged at the end.
func TestAThreadIsChargedForItsCPUTimeAlone(t *testing.T) {
	withPolicy(t, threeThreads, func(t *testing.T, b *bench) {
		testkit.OK(t, b.work("w").Run(1, func(*Thread) error {
			spin(20 * time.Millisecond)
			time.Sleep(time.Hour)
			return nil
		}))
		used := b.use("/all/w").GetUsed()
		testkit.Equal(t, "it is charged for its spinning, and not for its hour", used >= 0.02 && used < 60, true)
	})
}
