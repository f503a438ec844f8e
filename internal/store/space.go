package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/prometheus/common/expfmt"
	"github.com/prometheus/common/model"
	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
)

const (
	spaceTimeout    = 2 * time.Second
	maxMetricsBytes = 8 << 20
	inUseMetric     = "etcd_mvcc_db_total_size_in_use_in_bytes"
	quotaMetric     = "etcd_server_quota_backend_bytes"
)

// Space is the size of etcd's database, in bytes.
type Space struct {
	InUse int64
	// Quota is 0 if etcd does not tell, as before version 3.6.
	Quota int64
}

// Space asks the fullest of etcd's members that answer. If none does, the error has
// the cause and its cure.
func (s *Store) Space(ctx context.Context) (Space, error) { return s.kv.space(ctx) }

// OutOfSpace reports whether an error is that of an etcd at its quota.
func OutOfSpace(err error) bool { return errors.Is(err, rpctypes.ErrNoSpace) }

func (e *etcdKV) space(ctx context.Context) (Space, error) {
	ctx, cancel := context.WithTimeout(ctx, spaceTimeout)
	defer cancel()
	members := slices.CompactFunc(slices.Clone(e.members), func(a, b *member) bool { return a.address == b.address })
	if len(members) == 1 {
		members[0] = e.position().route.member
	}
	spaces, failures := make([]Space, len(members)), make([]error, len(members))
	var asking sync.WaitGroup
	for i, m := range members {
		asking.Go(func() { spaces[i], failures[i] = e.spaceOf(ctx, m) })
	}
	asking.Wait()
	if slices.Contains(failures, nil) {
		return slices.MaxFunc(spaces, func(a, b Space) int { return cmp.Compare(a.InUse, b.InUse) }), nil
	}
	if i := slices.IndexFunc(failures, func(err error) bool { return errors.Is(err, rpctypes.ErrPermissionDenied) }); i >= 0 {
		return Space{}, failures[i]
	}
	if err := e.troubled(); err != nil {
		return Space{}, err
	}
	return Space{}, fmt.Errorf("etcd at %s does not give its status (%s): check it with `etcdctl endpoint status`", members[0].address, describe(failures[0]))
}

// spaceOf turns to the member's metrics, which need no login, if its status is for
// root only. It is in some releases of 3.5 and 3.6.
func (e *etcdKV) spaceOf(ctx context.Context, m *member) (Space, error) {
	var status *pb.StatusResponse
	err := e.login.send(ctx, m, func(ctx context.Context) (err error) {
		status, err = pb.NewMaintenanceClient(m.conn).Status(ctx, &pb.StatusRequest{})
		return err
	})
	if !errors.Is(err, rpctypes.ErrPermissionDenied) {
		return Space{status.GetDbSizeInUse(), status.GetDbSizeQuota()}, err
	}
	space, metricsErr := e.spaceFromMetrics(ctx, m.address)
	if metricsErr != nil {
		return Space{}, fmt.Errorf("etcd at %s gives its status to root only (%w), and its /metrics cannot be read there (%w): "+
			"upgrade etcd, let it serve HTTP on that address, or give slotd's user the role root", m.address, err, metricsErr)
	}
	return space, nil
}

func (e *etcdKV) spaceFromMetrics(ctx context.Context, address string) (Space, error) {
	scheme, transport := "http", &http.Transport{DisableKeepAlives: true}
	if e.secure != nil {
		scheme = "https"
		transport.TLSClientConfig = e.secure.Client(address)
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, scheme+"://"+address+"/metrics", nil)
	if err != nil {
		return Space{}, err
	}
	reply, err := transport.RoundTrip(request)
	if err != nil {
		return Space{}, err
	}
	defer reply.Body.Close()
	if reply.StatusCode != http.StatusOK {
		return Space{}, errors.New(reply.Status)
	}
	parser := expfmt.NewTextParser(model.UTF8Validation)
	families, err := parser.TextToMetricFamilies(io.LimitReader(reply.Body, maxMetricsBytes))
	if err != nil {
		return Space{}, err
	}
	gauge := func(name string) int64 {
		if samples := families[name].GetMetric(); len(samples) > 0 {
			return int64(samples[0].GetGauge().GetValue())
		}
		return 0
	}
	if gauge(inUseMetric) <= 0 {
		return Space{}, errors.New("they lack " + inUseMetric)
	}
	return Space{gauge(inUseMetric), max(gauge(quotaMetric), 0)}, nil
}

func (m *Memory) space(context.Context) (Space, error) { return Space{}, nil }
