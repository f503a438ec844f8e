package main

import (
	"context"
	"net/http"
	"os"

	"github.com/prometheus/common/expfmt"
	"github.com/prometheus/common/model"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"

	"github.com/slotd/slotd/internal/transport"
)

// etcd is one member with its default durability, and a client of it.
type etcd struct {
	*server
	client *clientv3.Client
}

func (r *rig) etcd(ctx context.Context) (*etcd, error) {
	dir, err := os.MkdirTemp(r.dir, "etcd")
	if err != nil {
		return nil, err
	}
	member, err := r.slotd(ctx, "etcd", "--data-dir", dir, "--listen", transport.FreeLoopback)
	if err != nil {
		return nil, err
	}
	client, err := clientv3.New(clientv3.Config{Endpoints: []string{member.Listen}, Logger: zap.NewNop()})
	if err != nil {
		return nil, err
	}
	r.onClose(func() { _ = client.Close() })
	return &etcd{member, client}, nil
}

// meters read the member's own counts of what it has written.
func (e *etcd) meters(ctx context.Context) []meter {
	metric := func(name string) func() (float64, error) {
		return func() (float64, error) { return e.metric(ctx, name) }
	}
	return []meter{
		{"etcd transactions", "per query", 1, metric("etcd_server_proposals_committed_total")},
		{"etcd puts", "per query", 1, metric("etcd_mvcc_put_total")},
		{"etcd log", "bytes per query", 1, metric("etcd_disk_wal_write_bytes_total")},
		cpuMeter("etcd", e.server),
	}
}

func (e *etcd) metric(ctx context.Context, name string) (sum float64, _ error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+e.Listen+"/metrics", nil)
	if err != nil {
		return 0, err
	}
	reply, err := http.DefaultClient.Do(req)
	if err != nil {
		return 0, err
	}
	defer reply.Body.Close()
	parser := expfmt.NewTextParser(model.UTF8Validation)
	families, err := parser.TextToMetricFamilies(reply.Body)
	for _, m := range families[name].GetMetric() {
		sum += m.GetCounter().GetValue() + m.GetGauge().GetValue()
	}
	return sum, err
}
