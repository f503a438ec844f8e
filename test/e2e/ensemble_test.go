package e2e

import (
	"context"
	"errors"
	"fmt"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/slotd/slotd/internal/testkit"
)

// ensemble is three etcd members.
type ensemble struct {
	t                    testing.TB
	members              [3]*proc
	dirs, clients, peers [3]string
	env                  []string
}

func newEnsemble(t testing.TB) *ensemble {
	t.Helper()
	e := &ensemble{t: t}
	free := freeAddresses(t, 6)
	for i := range e.members {
		e.dirs[i], e.clients[i], e.peers[i] = t.TempDir(), free[i], fmt.Sprintf("e%d=%s", i, free[3+i])
	}
	e.start(0, 1, 2)
	return e
}

func (e *ensemble) endpoints() string { return strings.Join(e.clients[:], ",") }

func (e *ensemble) start(members ...int) {
	e.t.Helper()
	for _, i := range members {
		e.members[i] = slotd(e.t, e.env, "etcd", "--name", fmt.Sprint("e", i), "--data-dir", e.dirs[i], "--listen", e.clients[i], "--initial-cluster", strings.Join(e.peers[:], ","))
	}
	for _, i := range members {
		e.members[i].ready("etcd")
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

// debianEtcd runs the etcd of the package etcd-server, and returns its address.
func debianEtcd(t *testing.T, flags ...string) string {
	t.Helper()
	_, err := exec.LookPath("etcd")
	testkit.Need(t, "etcd", err)
	free := freeAddresses(t, 2)
	address, peer := free[0], "http://"+free[1]
	p := spawn(t, nil, "etcd", append([]string{
		"--data-dir", t.TempDir(), "--listen-client-urls", "http://" + address, "--advertise-client-urls", "http://" + address,
		"--listen-peer-urls", peer, "--initial-advertise-peer-urls", peer, "--initial-cluster", "default=" + peer,
	}, flags...)...)
	p.await(&p.stderr, "ready to serve client requests")
	return address
}
