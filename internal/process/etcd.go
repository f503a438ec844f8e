package process

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/slotd/slotd/internal/auth"
	"github.com/slotd/slotd/internal/certs"
	"github.com/slotd/slotd/internal/store"
	"github.com/slotd/slotd/pkg/security"
)

func (p *Process) openEtcd(ctx context.Context, cfg Config) error {
	if len(cfg.Etcd) == 0 {
		cfg.Etcd = []string{DefaultEtcd}
	}
	for _, endpoint := range cfg.Etcd { // Before one with a password in it is logged.
		if err := store.CheckEndpoint(endpoint); err != nil {
			return err
		}
	}
	p.Log.Info("connecting to etcd", "endpoints", strings.Join(cfg.Etcd, ","), "cluster", p.Cluster)
	access, err := etcdAccess(cfg)
	if err == nil {
		p.Store, err = store.Open(ctx, access, p.Cluster, p.Log)
	}
	return err
}

func etcdAccess(cfg Config) (access store.Access, err error) {
	sec := cfg.Security
	access = store.Access{Endpoints: cfg.Etcd, User: sec.EtcdUser, Watchful: cfg.Role == "leader"}
	if access.Password, err = auth.ReadSecret("etcd's password", sec.EtcdPassword, sec.EtcdPasswordFile); err != nil {
		return access, err
	}
	if (access.User == "") != (access.Password == "") {
		return access, errors.New("etcd's user and password go together: give --etcd-user, and --etcd-password-file or SLOTD_ETCD_PASSWORD")
	}
	if sec.EtcdTLS != (security.TLS{}) || slices.ContainsFunc(cfg.Etcd, func(e string) bool { return strings.HasPrefix(e, "https://") }) {
		access.TLS, err = certs.Open(sec.EtcdTLS)
	}
	return access, err
}
