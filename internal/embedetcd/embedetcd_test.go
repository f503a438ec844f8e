package embedetcd

import (
	"strings"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"

	"github.com/slotd/slotd/internal/testkit"
)

func TestTheFileLevelsOffUnderLoad(t *testing.T) {
	member, err := Start(t.Context(), Config{DataDir: t.TempDir(), History: 200 * time.Millisecond})
	testkit.OK(t, err)
	defer member.Close()
	etcd, err := clientv3.New(clientv3.Config{Endpoints: []string{member.Endpoint()}, Logger: zap.NewNop()})
	testkit.OK(t, err)
	defer etcd.Close()
	const rounds, writes, size = 8, 50, 40 << 10
	for range rounds {
		var put *clientv3.PutResponse
		for range writes {
			put, err = etcd.Put(t.Context(), "ticket", strings.Repeat("x", size))
			testkit.OK(t, err)
		}
		testkit.Eventually(t, func() error {
			_, err := etcd.Get(t.Context(), "ticket", clientv3.WithRev(put.Header.Revision-1))
			return testkit.Same("the history is compacted", err != nil, true)
		})
	}
	status, err := etcd.Status(t.Context(), member.Endpoint())
	testkit.OK(t, err)
	if written := int64(rounds * writes * size); status.DbSize > written/2 {
		t.Errorf("the file has %d bytes after writes of %d", status.DbSize, written)
	}
}
