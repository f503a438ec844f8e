package transport

import (
	"errors"
	"io"
	"slices"
	"syscall"
	"testing"

	"github.com/slotd/slotd/internal/testkit"
)

func TestBatchesFormWhileTheReaderIsBusy(t *testing.T) {
	outbox := NewOutbox[int]()
	outbox.Put(0)
	var sizes, all []int
	_ = outbox.Drain(t.Context(), func(batch []int) error {
		sizes, all = append(sizes, len(batch)), append(all, batch...)
		switch len(sizes) {
		case 1:
			for i := range MaxBatch + 5 {
				outbox.Put(i + 1)
			}
		case 3:
			outbox.Put()
		case 4:
			return io.EOF
		}
		return nil
	})
	if !slices.Equal(sizes, []int{1, MaxBatch, 5, 0}) || !slices.IsSorted(all) {
		t.Errorf("batches of %v", sizes)
	}
}

func TestAdvertised(t *testing.T) {
	for advertise, want := range map[string]string{
		"": "127.0.0.1:7", "pod.svc": "pod.svc:7", "pod.svc:9": "pod.svc:9", "pod.svc:0": "pod.svc:7", "::1": "[::1]:7", "[::1]:9": "[::1]:9",
		"http://pod:9": "", "pod:port": "",
	} {
		if got, err := Advertised("127.0.0.1:7", advertise); got != want || (err == nil) != (want != "") {
			t.Errorf("%q: got %q, %v; want %q", advertise, got, err, want)
		}
	}
}

func TestAClosedListenerRefuses(t *testing.T) {
	for _, network := range []Network{TCP{}, &Memory{}} {
		l, err := Listen(t.Context(), network, "test", FreeLoopback)
		testkit.OK(t, err)
		testkit.OK(t, l.Close())
		if _, err := network.Dial(t.Context(), l.Addr().String()); !errors.Is(err, syscall.ECONNREFUSED) {
			t.Errorf("%T: got %v", network, err)
		}
	}
}
