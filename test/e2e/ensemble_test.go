package e2e

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/slotd/slotd/internal/testkit"
)

// etcdKind is one of the etcds that slotd is tested on.
type etcdKind string

const (
	embeddedKind etcdKind = "embedded"
	// debianKind is that of the package etcd-server, version 3.4.
	debianKind etcdKind = "debian"
)

var etcdKinds = []etcdKind{embeddedKind, debianKind}

// onBothEtcds runs a test on each kind, side by side.
func onBothEtcds(t *testing.T, test func(*testing.T, etcdKind)) {
	t.Helper()
	for _, kind := range etcdKinds {
		t.Run(string(kind), func(t *testing.T) {
			t.Parallel()
			test(t, kind)
		})
	}
}

// portsTried keeps two ensembles from picking one port.
var portsTried atomic.Int32

// lastingAddresses are free, and below the ports that the kernel hands out. So no
// connection takes one while its member is starting or down.
func lastingAddresses(t testing.TB, count int) (addresses []string) {
	t.Helper()
	const first, ports = 10_000, 20_000
	for tries := 0; len(addresses) < count; tries++ {
		address := fmt.Sprint("127.0.0.1:", first+(os.Getpid()*499+int(portsTried.Add(1)))%ports)
		l, err := new(net.ListenConfig).Listen(t.Context(), "tcp", address)
		if err == nil {
			testkit.OK(t, l.Close())
			addresses = append(addresses, address)
		} else if tries > 1000 {
			t.Fatal(err)
		}
	}
	return addresses
}

// ensemble is etcd's members, each a process.
type ensemble struct {
	t       testing.TB
	kind    etcdKind
	members []*proc
	// peers are NAME=HOST:PORT.
	dirs, clients, peers []string
	env, flags           []string
}

// newEnsemble is three of `slotd etcd`.
func newEnsemble(t testing.TB) *ensemble {
	t.Helper()
	return newEnsembleOf(t, embeddedKind, 3)
}

func newEnsembleOf(t testing.TB, kind etcdKind, size int, flags ...string) *ensemble {
	t.Helper()
	if kind == debianKind {
		_, err := exec.LookPath("etcd")
		testkit.Need(t, "etcd", err)
	}
	free := lastingAddresses(t, 2*size)
	e := &ensemble{t: t, kind: kind, members: make([]*proc, size), clients: free[:size], flags: flags}
	for i := range size {
		e.dirs = append(e.dirs, t.TempDir())
		e.peers = append(e.peers, fmt.Sprintf("e%d=%s", i, free[size+i]))
	}
	e.start(e.all()...)
	return e
}

func (e *ensemble) endpoints() string { return strings.Join(e.clients, ",") }

func (e *ensemble) all() (members []int) {
	for i := range e.members {
		members = append(members, i)
	}
	return members
}

// identity is the flags by which etcd and `etcdctl snapshot restore` know a member.
func (e *ensemble) identity(member int) []string {
	name, peer, _ := strings.Cut(e.peers[member], "=")
	return []string{
		"--name", name, "--data-dir", e.dirs[member], "--initial-advertise-peer-urls", "http://" + peer,
		"--initial-cluster", strings.ReplaceAll(strings.Join(e.peers, ","), "=", "=http://"),
	}
}

func (e *ensemble) start(members ...int) {
	e.t.Helper()
	for _, i := range members {
		name, peer, _ := strings.Cut(e.peers[i], "=")
		if e.kind == debianKind {
			urls := []string{"--listen-client-urls", "http://" + e.clients[i], "--advertise-client-urls", "http://" + e.clients[i], "--listen-peer-urls", "http://" + peer}
			e.members[i] = spawn(e.t, e.env, "etcd", slices.Concat(e.identity(i), urls, e.flags)...)
		} else {
			e.members[i] = slotd(e.t, e.env, "etcd", "--name", name, "--data-dir", e.dirs[i], "--listen", e.clients[i], "--initial-cluster", strings.Join(e.peers, ","))
		}
	}
	for _, i := range members {
		if p := e.members[i]; e.kind == debianKind {
			p.await(&p.stderr, "ready to serve client requests")
		} else {
			p.ready("etcd")
		}
	}
}

func (e *ensemble) killAll() {
	for _, member := range e.members {
		member.kill()
	}
}

// etcdctl runs Debian's against the first member, and returns its output.
func (e *ensemble) etcdctl(args ...string) string {
	e.t.Helper()
	_, err := exec.LookPath("etcdctl")
	testkit.Need(e.t, "etcdctl", err)
	// Its own 2 s are too short for a login under the race detector.
	env := []string{"ETCDCTL_API=3", "ETCDCTL_ENDPOINTS=" + e.clients[0], "ETCDCTL_DIAL_TIMEOUT=30s", "ETCDCTL_COMMAND_TIMEOUT=30s"}
	return spawn(e.t, env, "etcdctl", args...).wantExit(0)
}

// backUp and restore are the steps of the runbook.
func (e *ensemble) backUp(flags ...string) (file string) {
	e.t.Helper()
	file = filepath.Join(e.t.TempDir(), "backup.db")
	e.etcdctl(append([]string{"snapshot", "save", file}, flags...)...)
	return file
}

// restore prepares the directories first, so that etcd is away for less than any
// lease. Its members get other IDs than the snapshot has, as they do on new machines.
func (e *ensemble) restore(file string) {
	e.t.Helper()
	for i := range e.members {
		e.dirs[i] = filepath.Join(e.t.TempDir(), "restored")
		e.etcdctl(append([]string{"snapshot", "restore", file, "--initial-cluster-token", "restored"}, e.identity(i)...)...)
	}
	e.killAll()
	e.start(e.all()...)
}

// funnel returns endpoints of which only the first, the given member's, works until
// open is called. So all who connect before that use that member.
func (e *ensemble) funnel(member int) (endpoints string, open func()) {
	endpoints = e.clients[member]
	var relays []*relay
	for i, address := range e.clients {
		if i != member {
			r := newRelay(e.t, address)
			r.down.Store(true)
			relays = append(relays, r)
			endpoints += "," + r.address
		}
	}
	return endpoints, func() {
		for _, r := range relays {
			r.down.Store(false)
		}
	}
}

func (e *ensemble) leader() (member int) {
	e.t.Helper()
	etcd := etcdClient(e.t, e.endpoints())
	testkit.Eventually(e.t, func() error {
		for member = range e.clients {
			ctx, cancel := context.WithTimeout(e.t.Context(), time.Second)
			s, err := etcd.Status(ctx, e.clients[member])
			if cancel(); err == nil && s.Leader == s.Header.MemberId {
				return nil
			}
		}
		return errors.New("etcd has no leader")
	})
	return member
}

// debianEtcd runs one member, and returns its address.
func debianEtcd(t *testing.T, flags ...string) string {
	t.Helper()
	return newEnsembleOf(t, debianKind, 1, flags...).endpoints()
}
