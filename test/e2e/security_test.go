package e2e

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/slotd/slotd/internal/testkit"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
	"github.com/slotd/slotd/pkg/client"
	"github.com/slotd/slotd/pkg/security"
)

// credentials is a directory that `slotd credentials` has filled.
type credentials struct {
	t   *testing.T
	dir string
}

func newCredentials(t *testing.T) credentials {
	c := credentials{t, t.TempDir()}
	slotd(t, nil, "credentials", c.dir).wantExit(0)
	return c
}

func (c credentials) path(name string) string { return filepath.Join(c.dir, name) }

func (c credentials) read(name string) string {
	content, err := os.ReadFile(c.path(name))
	testkit.OK(c.t, err)
	return strings.TrimSpace(string(content))
}

// write replaces a file in one step, as Kubernetes does.
func (c credentials) write(name, content string) {
	testkit.OK(c.t, os.WriteFile(c.path("next"), []byte(content+"\n"), 0o600))
	testkit.OK(c.t, os.Rename(c.path("next"), c.path(name)))
}

func (c credentials) tls(prefix string) []string {
	return []string{prefix + "_CA=" + c.path("ca.crt"), prefix + "_CERT=" + c.path("slotd.crt"), prefix + "_KEY=" + c.path("slotd.key")}
}

func (c credentials) access() []string {
	return []string{"SLOTD_CLUSTER_SECRET_FILE=" + c.path("cluster.secret"), "SLOTD_TOKENS_FILE=" + c.path("tokens.yaml")}
}

func bearer(token string) []string { return []string{"Authorization", "Bearer " + token} }

func TestRolesBindingsAndSecrets(t *testing.T) {
	t.Parallel()
	creds, c := newCredentials(t), newCluster(t, 0, 0, testkit.SlotsOn...)
	const acme, ana, password = "token-of-acme-0123456789", "token-of-ana-0123456789", "password-0123456789"
	creds.write("tokens.yaml", fmt.Sprintf("%s\n- {name: acme, role: client, org: acme, token: %s}\n- {name: ana, role: client, org: acme, user: ana, token: %s}",
		creds.read("tokens.yaml"), acme, ana))
	root := requirePassword(t, c.endpoints, password)
	refused := c.start("leader", "l0")
	refused.wantExit(1)
	testkit.Contains(t, refused.stderr.String(), "--etcd-user")

	c.env = append(append(c.env, creds.access()...), "SLOTD_ETCD_USER=root", "SLOTD_ETCD_PASSWORD="+password, "SLOTD_LOG_LEVEL=debug")
	c.populate(2, 0)
	agent := c.start("agent", "n0", "--slots", "16").ready("agent")
	admin, plain, read := creds.read("admin.token"), creds.read("client.token"), creds.read("read.token")
	other := parse[ticket](t, c.leaders[0].call(201, "POST", "/v1/tickets", `{"org": "other", "lease": "10m"}`, bearer(plain)...).body).ID
	own := parse[ticket](t, c.leaders[0].call(201, "POST", "/v1/tickets", `{"lease": "10m"}`, bearer(ana)...).body).ID
	const create = "CREATE WORKLOAD extra IN all"
	for _, want := range []struct {
		status                    int
		token, method, path, body string
	}{
		{401, "", "GET", "/v1/status", ""},
		{401, "not-a-token-0123456789", "GET", "/v1/status", ""},
		{401, creds.read("cluster.secret"), "GET", "/v1/status", ""},
		{200, "", "GET", "/healthz", ""},
		{200, read, "GET", "/v1/tickets/" + other, ""},
		{200, read, "POST", "/v1/sql", "SELECT * FROM system.workloads"},
		{403, read, "POST", "/v1/sql", create},
		{403, read, "POST", "/v1/tickets", ""},
		{403, read, "DELETE", "/v1/tickets/" + other, ""},
		{403, plain, "GET", "/v1/policy", ""},
		{403, plain, "DELETE", "/v1/policy", ""},
		{403, plain, "POST", "/v1/nodes/n0/drain", ""},
		{403, ana, "POST", "/v1/tickets", `{"user": "bo"}`},
		{403, acme, "GET", "/v1/tickets?org=other", ""},
		{404, acme, "GET", "/v1/tickets/" + other, ""},
		{404, acme, "POST", "/v1/tickets/" + other + "/renew", ""},
		{404, acme, "DELETE", "/v1/tickets/" + other, ""},
		{200, acme, "POST", "/v1/tickets/" + own + "/renew", ""},
		{200, admin, "POST", "/v1/sql", create},
	} {
		c.via.call(want.status, want.method, want.path, want.body, bearer(want.token)...)
	}
	c.via.call(200, "POST", "/v1/sql", "CREATE WORKLOAD urgent IN all SETTINGS bypass = true", bearer(admin)...)
	c.via.call(403, "POST", "/v1/tickets", `{"workload": "urgent"}`, bearer(acme)...)
	c.via.call(201, "POST", "/v1/tickets", `{"workload": "urgent"}`, bearer(plain)...)
	listed := c.via.call(200, "GET", "/v1/tickets", "", bearer(acme)...).body
	testkit.Equal(t, "its own and the other are listed", [2]bool{strings.Contains(listed, own), strings.Contains(listed, other)}, [2]bool{true, false})
	agent.call(401, "GET", "/v1/reservations", "")
	agent.call(403, "GET", "/v1/reservations", "", bearer(acme)...)
	c.via.call(200, "DELETE", "/v1/tickets/"+other, `{"outcome": "cancelled"}`, bearer(admin)...)
	testkit.Contains(t, c.via.await(&c.via.stderr, "ticket cancelled"), other, `"author":"admin"`)
	testkit.Contains(t, c.via.await(&c.via.stderr, `"author":"admin","from"`), "policy changed")

	creds.write("tokens.yaml", "- {name: acme, role: client, token: "+acme+"}")
	testkit.Eventually(t, func() error {
		r, _ := c.via.try("GET", "/v1/status", "", bearer(ana)...)
		return testkit.Same("the status for a removed token", r.code, 401)
	})
	stored, err := root.Get(t.Context(), "/slotd/", clientv3.WithPrefix())
	testkit.OK(t, err)
	everything := fmt.Sprint(stored.Kvs, agent.stderr.String(), c.leaders[0].stderr.String(), c.via.stderr.String(), c.via.call(200, "GET", "/metrics", "").body)
	for i, secret := range []string{admin, plain, read, acme, ana, password, creds.read("cluster.secret")} {
		testkit.Equal(t, fmt.Sprint("secret ", i, " is in a log, a metric or etcd"), strings.Contains(everything, secret), false)
	}
}

func requirePassword(t *testing.T, endpoint, password string) *clientv3.Client {
	t.Helper()
	etcd := etcdClient(t, endpoint)
	_, err := etcd.UserAdd(t.Context(), "root", password)
	testkit.OK(t, err)
	_, err = etcd.UserGrantRole(t.Context(), "root", "root")
	testkit.OK(t, err)
	_, err = etcd.AuthEnable(t.Context())
	testkit.OK(t, err)
	root, err := clientv3.New(clientv3.Config{Endpoints: []string{endpoint}, Username: "root", Password: password, Logger: etcd.GetLogger()})
	testkit.OK(t, err)
	t.Cleanup(func() { _ = root.Close() })
	return root
}

func TestAProcessWithAnotherSecretIsKeptOut(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 0, 0, testkit.SlotsOn...)
	c.env = append(c.env, "SLOTD_CLUSTER_SECRET=the-secret-of-the-cluster")
	c.populate(1, 1)
	testkit.Eventually(t, func() error { return testkit.Same("the members", c.via.metric("slotd_gossip_members"), 2) })
	c.env = append(c.env, "SLOTD_CLUSTER_SECRET=the-secret-of-a-stranger")
	stranger := c.start("leader", "l1").ready("leader")
	testkit.Contains(t, stranger.call(503, "POST", "/v1/tickets", `{"timeout": "1s"}`).body, "do not match", "secret")
	c.via.await(&c.via.stderr, "refused a leader")
	testkit.Equal(t, "the members that it has found", stranger.metric("slotd_gossip_members"), 1)
	testkit.Equal(t, "the arbiter", c.awaitLeaders(1), 0)
	stranger.await(&stranger.stderr, "leaving a node out")
	c.awaitNodes(1)
	c.agents[0].call(200, "GET", "/readyz", "")
	c.awaitIdle()
}

func TestMutualTLSOnEveryLinkFollowsItsFiles(t *testing.T) {
	t.Parallel()
	creds, next := newCredentials(t), newCredentials(t)
	etcd := slotd(t, creds.tls("SLOTD_TLS"), "etcd", "--data-dir", t.TempDir(), "--listen", "127.0.0.1:0").ready("etcd")
	c := clusterOn(t, etcd.Listen, testkit.SlotsOn...)
	// The link to etcd has files of its own, which stay.
	live := credentials{t, t.TempDir()}
	for _, name := range []string{"ca.crt", "slotd.crt", "slotd.key"} {
		live.write(name, creds.read(name))
	}
	c.env = append(append(append(c.env, creds.tls("SLOTD_ETCD")...), live.tls("SLOTD_TLS")...),
		"SLOTD_CLUSTER_SECRET_FILE="+creds.path("cluster.secret"), "SLOTD_TLS_CLIENT_AUTH=true")
	c.populate(2, 0)
	admit := func(server string, trust, show credentials) error {
		files := security.TLS{CAFile: trust.path("ca.crt")}
		if show.dir != "" {
			files.CertFile, files.KeyFile = show.path("slotd.crt"), show.path("slotd.key")
		}
		api, err := client.New(server, client.WithTLS(files))
		testkit.OK(t, err)
		defer api.Close()
		held, err := api.Admit(t.Context(), client.Query{})
		if err != nil {
			return err
		}
		return held.Release()
	}
	first := c.start("agent", "n0", "--slots", "8").ready("agent")
	servers := []string{"https://" + c.via.HTTP, "grpcs://" + c.via.Listen}
	for _, server := range servers {
		testkit.OK(t, admit(server, creds, creds))
		testkit.Fails(t, admit(server, creds, credentials{}), apiv1.CodeUnauthenticated, "client certificate")
		testkit.Fails(t, admit(server, next, creds), apiv1.CodeUnavailable, "certificate")
		testkit.Equal(t, "a stranger's certificate is taken", admit(server, creds, next) == nil, false)
	}
	if r, _ := c.via.try("GET", "/v1/status", ""); r.code == http.StatusOK {
		t.Error("it answers without TLS")
	}

	for _, name := range []string{"ca.crt", "slotd.crt", "slotd.key"} {
		live.write(name, next.read(name))
	}
	first.kill()
	c.start("agent", "n1", "--slots", "8").ready("agent") // The leaders need new connections for it.
	for _, server := range servers {
		testkit.Eventually(t, func() error { return admit(server, next, next) })
		testkit.Fails(t, admit(server, creds, creds), apiv1.CodeUnavailable, "certificate")
	}
}

func TestAListenerBeyondLoopbackNeedsCredentials(t *testing.T) {
	t.Parallel()
	const beyond = "0.0.0.0:0"
	c := newCluster(t, 0, 0)
	for _, p := range []*proc{
		c.start("leader", "l", "--http", beyond), c.start("leader", "l", "--listen", beyond), c.start("agent", "n", "--gossip", beyond),
		slotd(t, []string{"SLOTD_CLUSTER_SECRET=a-secret-but-no-tokens"}, "leader", "--etcd", c.endpoints, "--http", beyond),
		slotd(t, nil, "dev", "--http", beyond), slotd(t, nil, "etcd", "--data-dir", t.TempDir(), "--listen", beyond),
	} {
		p.wantExit(1)
		testkit.Contains(t, p.stderr.String(), "beyond loopback", "--insecure")
	}
	allowed := c.start("leader", "l", "--http", beyond, "--insecure").ready("leader")
	testkit.Contains(t, allowed.stderr.String(), "anyone who can reach")
}

func TestAWebPageCannotDriveALoopbackLeader(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 1, 0)
	c.via.call(403, "POST", "/v1/sql", "DROP WORKLOAD long", "Origin", "http://elsewhere.example")
	req, err := http.NewRequestWithContext(t.Context(), http.MethodGet, "http://"+c.via.HTTP+"/v1/tickets", nil)
	testkit.OK(t, err)
	req.Host = "rebound.example:7070"
	answer, err := http.DefaultClient.Do(req)
	testkit.OK(t, err)
	defer answer.Body.Close()
	testkit.Equal(t, "the status under a page's own name", answer.StatusCode, 403)
}

func TestAPasswordInAnAddressIsNotEchoed(t *testing.T) {
	t.Parallel()
	for _, p := range []*proc{
		slotd(t, nil, "leader", "--etcd", "root:hunter2@127.0.0.1:1"), slotd(t, []string{"SLOTD_ETCD=http://root:hunter2@127.0.0.1:1"}, "agent"),
		slotd(t, nil, "status", "--server", "http://me:hunter2@127.0.0.1:1"),
	} {
		p.wantExit(2)
		testkit.Equal(t, "it is echoed: "+p.stderr.String(), strings.Contains(p.stderr.String(), "hunter2"), false)
	}
}
