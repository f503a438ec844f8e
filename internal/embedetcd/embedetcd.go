// Package embedetcd runs an etcd member inside the process, set up for slotd's
// many short-lived keys.
//
// Only cmd/slotd and tests may import it: it would add the whole etcd server
// to a program that embeds a leader or an agent.
package embedetcd

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"go.etcd.io/etcd/client/pkg/v3/fileutil"
	etcdtransport "go.etcd.io/etcd/client/pkg/v3/transport"
	"go.etcd.io/etcd/client/pkg/v3/types"
	"go.etcd.io/etcd/server/v3/embed"
	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"

	"github.com/slotd/slotd/internal/certs"
	"github.com/slotd/slotd/internal/transport"
	"github.com/slotd/slotd/pkg/security"
)

// defaultHistory is how far back revisions are kept. Every query writes two, and
// without compaction a busy cluster fills etcd's 2 GiB quota within the hour.
const defaultHistory = 30 * time.Second

// A follower stands for election after one to two times electionMillis without a
// heartbeat. etcd's own 1000 would let one split vote hold up grants for over 3 s.
// Much less would depose a leader for one slow write to its disk.
const heartbeatMillis, electionMillis = 50, 700

// Config describes one member.
type Config struct {
	Name    string
	DataDir string
	// Listen and PeerListen are HOST:PORT. If empty they are free loopback ports,
	// or for PeerListen the member's own address in InitialCluster.
	Listen, PeerListen string
	// InitialCluster is NAME=HOST:PORT,… for all members, or empty for one alone.
	InitialCluster string
	// Join is for a member without data that has been added to a running cluster.
	Join bool
	// Probes, if set, is the HOST:PORT of etcd's /livez, /readyz and /metrics, without TLS.
	Probes string
	// TLS, with all three files, admits only clients and members with a certificate.
	TLS security.TLS
	// Insecure allows listeners beyond loopback without it.
	Insecure bool
	// History is defaultHistory if 0.
	History time.Duration
}

// Member is a running etcd member.
type Member struct {
	etcd     *embed.Etcd
	lock     *fileutil.LockedFile
	logLevel zap.AtomicLevel
}

// Start returns once the member serves clients, which takes a quorum.
func Start(ctx context.Context, cfg Config) (*Member, error) {
	m := &Member{logLevel: zap.NewAtomicLevelAt(zap.ErrorLevel)}
	c, err := m.configure(cfg)
	if err != nil {
		return nil, err
	}
	for _, listener := range slices.Concat(c.ListenClientUrls, c.ListenPeerUrls) {
		if listener.Scheme == "http" && !transport.IsLoopback(listener.Host) && !cfg.Insecure {
			return nil, fmt.Errorf("etcd's address %s is beyond loopback, and would let anyone in: "+
				"give --tls-cert, --tls-key and --tls-ca (`slotd credentials DIR` makes them), or --insecure", listener.Host)
		}
	}
	if m.lock, err = lockDir(cfg.DataDir); err != nil {
		return nil, err
	}
	if err := finishRestore(cfg.DataDir); err != nil {
		_ = m.lock.Close()
		return nil, fmt.Errorf("the restored data directory %s is damaged (%w): restore the snapshot again, into a new directory", cfg.DataDir, err)
	}
	if m.etcd, err = embed.StartEtcd(c); err != nil {
		_ = m.lock.Close()
		if errors.Is(err, syscall.EADDRINUSE) {
			return nil, fmt.Errorf("etcd cannot start: %w; stop what listens there, or choose another address (port 0 picks a free one)", err)
		}
		return nil, fmt.Errorf("etcd cannot start: %w", err)
	}
	select {
	case <-m.etcd.Server.ReadyNotify():
		return m, nil
	case <-m.etcd.Server.StopNotify():
		err = errors.New("etcd stopped while starting")
	case <-ctx.Done():
		err = context.Cause(ctx)
	}
	m.logLevel.SetLevel(zap.FatalLevel)
	m.etcd.Server.Stop() // Close would wait for a member that never got ready.
	m.Close()
	return nil, err
}

// lockDir refuses a directory in use, on which etcd itself would wait for ever.
func lockDir(dir string) (*fileutil.LockedFile, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, fmt.Errorf("cannot create the data directory: %w", err)
	}
	lock, err := fileutil.TryLockFile(filepath.Join(dir, "lock"), os.O_WRONLY|os.O_CREATE, 0o600)
	if errors.Is(err, fileutil.ErrLocked) {
		return nil, fmt.Errorf("the data directory %s is in use by another process: stop it, or choose another directory", dir)
	} else if err != nil {
		return nil, fmt.Errorf("cannot write to the data directory: %w", err)
	}
	return lock, nil
}

func (m *Member) configure(cfg Config) (*embed.Config, error) {
	c := embed.NewConfig()
	c.Name, c.Dir = cmp.Or(cfg.Name, "default"), cfg.DataDir
	c.AutoCompactionMode, c.AutoCompactionRetention = embed.CompactorModePeriodic, cmp.Or(cfg.History, defaultHistory).String()
	c.TickMs = heartbeatMillis
	c.ElectionMs = electionMillis
	c.EnableGRPCGateway = false // It dials the listen address, which may have port 0.
	encoder := zapcore.NewJSONEncoder(zap.NewProductionEncoderConfig())
	c.ZapLoggerBuilder = embed.NewZapLoggerBuilder(zap.New(zapcore.NewCore(encoder, zapcore.Lock(os.Stderr), m.logLevel)))

	scheme := "http"
	if files := cfg.TLS; files != (security.TLS{}) {
		if _, err := certs.Open(files); err != nil || files.CAFile == "" || files.CertFile == "" {
			return nil, cmp.Or(err, errors.New("TLS needs all of --tls-cert, --tls-key and --tls-ca"))
		}
		scheme = "https"
		c.ClientTLSInfo = etcdtransport.TLSInfo{CertFile: files.CertFile, KeyFile: files.KeyFile, TrustedCAFile: files.CAFile, ClientCertAuth: true}
		// Members' addresses change in containers, and a certificate from the authority is proof enough.
		c.PeerTLSInfo = c.ClientTLSInfo
		c.PeerTLSInfo.SkipClientSANVerify = true
	}
	if cfg.Join {
		c.ClusterState = embed.ClusterStateFlagExisting
	}
	if cfg.Probes != "" {
		c.ListenMetricsUrls = []url.URL{{Scheme: "http", Host: cfg.Probes}}
	}
	return c, setAddresses(c, cfg, scheme)
}

func setAddresses(c *embed.Config, cfg Config, scheme string) (err error) {
	if cfg.InitialCluster == "" {
		if c.ListenPeerUrls, c.AdvertisePeerUrls, err = urls(scheme, cfg.PeerListen, ""); err != nil {
			return err
		}
		c.InitialCluster = c.InitialClusterFromName(c.Name)
		c.ListenClientUrls, c.AdvertiseClientUrls, err = urls(scheme, cfg.Listen, "")
		return err
	}
	members := strings.Split(cfg.InitialCluster, ",")
	for i, member := range members {
		if name, address, _ := strings.Cut(strings.TrimSpace(member), "="); !strings.Contains(address, "://") {
			members[i] = name + "=" + scheme + "://" + address
		}
	}
	c.InitialCluster = strings.Join(members, ",")
	peers, err := types.NewURLsMap(c.InitialCluster)
	if err != nil {
		return fmt.Errorf("the initial cluster %q is not NAME=HOST:PORT,…: %w", cfg.InitialCluster, err)
	}
	if c.AdvertisePeerUrls = peers[c.Name]; len(c.AdvertisePeerUrls) == 0 {
		return fmt.Errorf("the initial cluster %q has no member called %q: add it, or correct the name", cfg.InitialCluster, c.Name)
	}
	host := c.AdvertisePeerUrls[0].Hostname()
	if c.ListenPeerUrls, _, err = urls(scheme, cfg.PeerListen, host); err != nil {
		return err
	}
	if cfg.PeerListen == "" {
		c.ListenPeerUrls = c.AdvertisePeerUrls
	}
	c.ListenClientUrls, c.AdvertiseClientUrls, err = urls(scheme, cfg.Listen, host)
	return err
}

// urls advertises a listener on all interfaces under host, or without one under the
// machine's private address.
func urls(scheme, address, host string) (listen, advertise []url.URL, err error) {
	address = cmp.Or(address, transport.FreeLoopback)
	if strings.HasPrefix(address, ":") {
		address = "0.0.0.0" + address
	}
	if bound, _, _ := net.SplitHostPort(address); !net.ParseIP(bound).IsUnspecified() {
		host = ""
	}
	advertised, err := transport.Advertised(address, host)
	return []url.URL{{Scheme: scheme, Host: address}}, []url.URL{{Scheme: scheme, Host: advertised}}, err
}

// Endpoint returns the HOST:PORT at which this machine's clients connect.
func (m *Member) Endpoint() string {
	host, port, _ := net.SplitHostPort(m.etcd.Clients[0].Addr().String())
	if net.ParseIP(host).IsUnspecified() {
		host = "127.0.0.1"
	}
	return net.JoinHostPort(host, port)
}

// Stopped is closed if the member stops, as when it is removed from its cluster.
func (m *Member) Stopped() <-chan struct{} { return m.etcd.Server.StopNotify() }

// Close stops the member. It is quick if its clients are closed first.
func (m *Member) Close() {
	m.logLevel.SetLevel(zap.FatalLevel) // etcd logs each closed listener as an error.
	m.etcd.Close()
	_ = m.lock.Close()
}
