package store

import (
	"errors"
	"fmt"
	"strings"

	"github.com/slotd/slotd/internal/certs"
	"github.com/slotd/slotd/internal/transport"
)

// Access is how to reach etcd.
type Access struct {
	Endpoints []string
	// TLS is nil without it.
	TLS            *certs.Source
	User, Password string
	// Watchful checks on etcd several times a second, so that watches leave a silent
	// member within a second. It is for leaders, which are few. Agents find out when
	// they renew their leases, which is soon enough to keep them.
	Watchful bool
}

// CheckEndpoint refuses what is not HOST:PORT, with or without http:// or https://.
func CheckEndpoint(endpoint string) error {
	if strings.Contains(endpoint, "@") {
		return errors.New("an etcd endpoint must not have a password in it: use --etcd-user and --etcd-password-file")
	}
	if transport.CheckAddress(hostPort(endpoint)) != nil || strings.Contains(hostPort(endpoint), "/") {
		return fmt.Errorf("the etcd endpoint %q is not HOST:PORT, such as 127.0.0.1:2379", endpoint)
	}
	return nil
}

func hostPort(endpoint string) string {
	return strings.TrimSuffix(strings.TrimPrefix(strings.TrimPrefix(endpoint, "http://"), "https://"), "/")
}
