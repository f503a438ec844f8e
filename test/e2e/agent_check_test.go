package e2e

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/slotd/slotd/internal/certs"
	"github.com/slotd/slotd/internal/testkit"
	"github.com/slotd/slotd/internal/transport"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
	"github.com/slotd/slotd/pkg/client"
	"github.com/slotd/slotd/pkg/security"
)

// agentWith starts an agent of 4 slots with these variables, in place of the cluster's.
func (c *cluster) agentWith(program, name string, env []string, flags ...string) *server {
	c.t.Helper()
	return (&cluster{t: c.t, env: env, endpoints: c.endpoints}).startWith(program, "agent", name, append(flags, "--slots", "4")...).ready("agent")
}

// awaitNodeStates waits until the nodes, by name, are in these states.
func awaitNodeStates(t *testing.T, api *client.Client, want string) (s *apiv1.Status) {
	t.Helper()
	testkit.Eventually(t, func() (err error) {
		if s, err = api.API().GetStatus(t.Context(), &apiv1.GetStatusRequest{}); err != nil {
			return err
		}
		var states []string
		for _, n := range s.GetNodes() {
			states = append(states, n.GetName()+":"+n.GetState())
		}
		return testkit.Same("the nodes", strings.Join(states, " "), want)
	})
	return s
}

// awaitReadyz waits until /readyz has the status, and a body with the part in it.
func awaitReadyz(t *testing.T, via *http.Client, url string, status int, part string) {
	t.Helper()
	testkit.Eventually(t, func() error {
		req, err := http.NewRequestWithContext(t.Context(), http.MethodGet, url+"/readyz", nil)
		testkit.OK(t, err)
		answer, err := via.Do(req)
		if err != nil {
			return err
		}
		defer answer.Body.Close()
		body, err := io.ReadAll(answer.Body)
		if answer.StatusCode != status || !strings.Contains(string(body), part) {
			return fmt.Errorf("/readyz gives %d %q, want %d with %q", answer.StatusCode, body, status, part)
		}
		return err
	})
}

func checkClient(t *testing.T, server string, options ...client.Option) *client.Client {
	t.Helper()
	api, err := client.New(server, options...)
	testkit.OK(t, err)
	t.Cleanup(func() { api.Close() })
	return api
}

func TestSystemAnAgentThatLeadersCannotUseIsNoCapacity(t *testing.T) {
	t.Parallel()
	right, wrong := []string{"SLOTD_CLUSTER_SECRET=the-secret-of-the-cluster"}, []string{"SLOTD_CLUSTER_SECRET=the-secret-of-a-stranger"}
	c, old := newCluster(t, 0, 0, testkit.SlotsOn...), release1(t)
	c.env = append(c.env, right...)
	early := c.agentWith(binary, "secret", wrong)
	c.populate(1, 0)
	api, good := checkClient(t, "http://"+c.via.HTTP), c.agentWith(binary, "good", right)
	good.call(200, "GET", "/readyz", "")
	c.agentWith(old, "old", right)
	c.agentWith(old, "old-secret", wrong)
	c.agentWith(binary, "tls", append(newCredentials(t).tls("SLOTD_TLS"), right...))
	twin := c.agentWith(binary, "twin", right, "--advertise", good.Listen)
	mute, err := new(net.ListenConfig).Listen(t.Context(), "tcp", transport.FreeLoopback)
	testkit.OK(t, err)
	defer mute.Close()
	silent := c.agentWith(binary, "void", right, "--advertise", mute.Addr().String())

	s := awaitNodeStates(t, api, "good:ready old:ready old-secret:refused secret:refused tls:refused twin:unreachable void:unreachable")
	testkit.Equal(t, "the slots", s.GetSlotsTotal(), 8)
	testkit.Contains(t, strings.Join(s.GetWarnings(), "\n"), "nodes old-secret, secret are refused", "--cluster-secret-file",
		"the agent uses TLS and the leader does not", "node twin at "+good.Listen+" is unreachable: another process", "--advertise")
	testkit.Equal(t, "the refused nodes", c.via.metric(`slotd_cluster_nodes{state="refused"}`), 3)
	testkit.Equal(t, "the unreachable nodes", c.via.metric(`slotd_cluster_nodes{state="unreachable"}`), 2)
	testkit.Equal(t, "the nodes of a query", len(c.via.submit(201, "").Nodes), 2)
	awaitReadyz(t, http.DefaultClient, "http://"+early.HTTP, 503, "cluster secret")
	awaitReadyz(t, http.DefaultClient, "http://"+twin.HTTP, 503, "--advertise")
	awaitReadyz(t, http.DefaultClient, "http://"+silent.HTTP, 503, "--advertise")
	testkit.Equal(t, "the lines that the leader has logged of one", strings.Count(c.via.stderr.String(), `"node":"secret"`), 1)

	// The address that twin gives is good's, which must not be drained in its place.
	testkit.Contains(t, c.via.call(503, "POST", "/v1/nodes/twin/drain", "").body, "another")
	good.call(200, "GET", "/readyz", "")

	// The first step of a rotation: the new secret is accepted, but not yet sent.
	early.signal(syscall.SIGTERM)
	early.wantExit(0)
	c.agentWith(binary, "secret", []string{"SLOTD_CLUSTER_SECRET=the-next-secret-of-the-cluster\nthe-secret-of-the-cluster"}).call(200, "GET", "/readyz", "")
	awaitNodeStates(t, api, "good:ready old:ready old-secret:refused secret:ready tls:refused twin:unreachable void:unreachable")
}

func TestSystemAnAgentIsLeftOutForAsLongAsItsCertificatesAreWrong(t *testing.T) {
	t.Parallel()
	creds, other, c := newCredentials(t), newCredentials(t), newCluster(t, 0, 0, testkit.SlotsOn...)
	secret := []string{"SLOTD_CLUSTER_SECRET_FILE=" + creds.path("cluster.secret")}
	c.env = slices.Concat(c.env, secret, creds.tls("SLOTD_TLS"))
	c.populate(1, 0)
	api := checkClient(t, "grpcs://"+c.via.Listen, client.WithTLS(security.TLS{CAFile: creds.path("ca.crt")}))
	mixed := func(authority, certificate credentials) credentials {
		files := credentials{t, t.TempDir()}
		files.write("ca.crt", authority.read("ca.crt"))
		files.write("slotd.crt", certificate.read("slotd.crt"))
		files.write("slotd.key", certificate.read("slotd.key"))
		return files
	}
	start := func(name string, files credentials) *server {
		return c.agentWith(binary, name, append(files.tls("SLOTD_TLS"), secret...))
	}
	wrongCA, wrongCert, turns := mixed(other, creds), mixed(creds, other), mixed(creds, creds)
	ca, cert, good := start("ca", wrongCA), start("cert", wrongCert), start("good", turns)
	plain := c.agentWith(binary, "plain", secret)
	both := credentials{t, t.TempDir()}
	both.write("ca.crt", creds.read("ca.crt")+"\n"+other.read("ca.crt"))
	source, err := certs.Open(security.TLS{CAFile: both.path("ca.crt")})
	testkit.OK(t, err)
	prober := &http.Client{Transport: &http.Transport{TLSClientConfig: source.Client(good.HTTP)}}
	defer prober.CloseIdleConnections()

	s := awaitNodeStates(t, api, "ca:refused cert:refused good:ready plain:refused")
	testkit.Contains(t, strings.Join(s.GetWarnings(), "\n"), "the agent does not trust", "the leader does not trust", "--tls-ca",
		"the leader uses TLS and the agent does not")
	awaitReadyz(t, prober, "https://"+ca.HTTP, 503, "certificate")
	awaitReadyz(t, prober, "https://"+cert.HTTP, 503, "TLS handshake failed")
	awaitReadyz(t, prober, "http://"+plain.HTTP, 503, "TLS")

	wrongCA.write("ca.crt", creds.read("ca.crt"))
	turns.write("slotd.crt", other.read("slotd.crt"))
	turns.write("slotd.key", other.read("slotd.key"))
	awaitNodeStates(t, api, "ca:ready cert:refused good:refused plain:refused")
	awaitReadyz(t, prober, "https://"+ca.HTTP, 200, "ok")
}

func TestSystemAnAgentBesideRelease1IsUnreadyOnlyOnceItRefusesALeader(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 0, 0, testkit.SlotsOn...)
	c.env = append(c.env, "SLOTD_CLUSTER_SECRET=the-secret-of-the-cluster")
	c.via = c.startWith(release1(t), "leader", "l0").ready("leader")
	good, bad := c.agentWith(binary, "good", c.env), c.agentWith(binary, "bad", []string{"SLOTD_CLUSTER_SECRET=the-secret-of-a-stranger"})
	c.awaitNodes(2)
	slotd(t, []string{"SLOTD_CLUSTER_SECRET=the-secret-of-a-stranger"}, "agent", "drain", "--listen", good.Listen).wantExit(1)
	good.call(200, "GET", "/readyz", "")
	bad.call(200, "GET", "/readyz", "")
	c.via.call(503, "POST", "/v1/tickets", `{"timeout": "1s"}`)
	awaitReadyz(t, http.DefaultClient, "http://"+bad.HTTP, 503, "cluster secret")
	good.call(200, "GET", "/readyz", "")
}
