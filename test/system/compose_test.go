//go:build system

package system

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/slotd/slotd/internal/testkit"
	"github.com/slotd/slotd/pkg/client"
	"github.com/slotd/slotd/pkg/security"
)

var (
	etcds   = []string{"etcd1", "etcd2", "etcd3"}
	leaders = []string{"leader1", "leader2", "leader3"}
	agents  = []string{"agent1", "agent2", "agent3"}
)

// project is compose.yaml, running under a name of its own.
type project struct {
	t                 testing.TB
	name, credentials string
	env               []string
	// servers and containers are by service.
	servers, containers map[string]string
}

func up(t testing.TB) *project {
	t.Helper()
	p := &project{
		t: t, name: "slotdtest" + strings.ToLower(rand.Text()[:8]), credentials: t.TempDir(),
		servers: map[string]string{}, containers: map[string]string{},
	}
	p.env = append(os.Environ(), "CREDENTIALS="+p.credentials)
	for i, leader := range leaders {
		free, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
		testkit.OK(t, err)
		p.servers[leader] = "https://" + free.Addr().String()
		p.env = append(p.env, fmt.Sprintf("PORT%d=%s", i+1, strings.TrimPrefix(free.Addr().String(), "127.0.0.1:")))
		testkit.OK(t, free.Close())
	}
	p.run("../../bin/linux/slotd", "credentials", p.credentials, "--hosts", strings.Join(etcds, ","))
	t.Cleanup(func() {
		if t.Failed() {
			t.Log(p.compose("logs", "--no-color", "--tail", "30"))
		}
		p.compose("down", "--volumes", "--timeout", "0")
	})
	p.compose("up", "--detach")
	const format = `{{.Label "com.docker.compose.service"}} {{.ID}}`
	for line := range strings.Lines(p.run("docker", "ps", "--all", "--filter", "label=com.docker.compose.project="+p.name, "--format", format)) {
		service, id, _ := strings.Cut(strings.TrimSpace(line), " ")
		p.containers[service] = id
	}
	return p
}

func (p *project) try(program string, args ...string) (string, error) {
	ctx, cancel := context.WithTimeout(context.Background(), 2*testkit.Patience)
	defer cancel()
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Env = p.env
	out, err := cmd.CombinedOutput()
	if err != nil {
		err = fmt.Errorf("%s %v: %w\n%s", program, args, err, out)
	}
	return strings.TrimSpace(string(out)), err
}

func (p *project) run(program string, args ...string) string {
	p.t.Helper()
	out, err := p.try(program, args...)
	testkit.OK(p.t, err)
	return out
}

func (p *project) compose(args ...string) string {
	p.t.Helper()
	args = append([]string{"--file", "../../compose.yaml", "--project-name", p.name}, args...)
	if _, err := p.try("docker", "compose", "version"); err != nil {
		return p.run("docker-compose", args...)
	}
	return p.run("docker", append([]string{"compose"}, args...)...)
}

func (p *project) inspect(service, format string) string {
	return p.run("docker", "inspect", "--format", format, p.containers[service])
}

func (p *project) address(service string) string {
	return p.inspect(service, "{{range .NetworkSettings.Networks}}{{.IPAddress}}{{end}}")
}

// nft changes the firewall inside one container.
func (p *project) nft(service, commands string) {
	p.t.Helper()
	pid, err := strconv.Atoi(p.inspect(service, "{{.State.Pid}}"))
	testkit.OK(p.t, cmp.Or(err, testkit.Same(service+" runs", pid > 1, true)))
	p.run("nsenter", "--target", strconv.Itoa(pid), "--net", "nft", commands)
}

// drop silently discards what a container would receive (hook "input") or send
// ("output"), until heal is called. It touches only its own table.
func (p *project) drop(service, match string, hooks ...string) (heal func()) {
	p.t.Helper()
	commands := "add table ip fault;"
	for _, hook := range hooks {
		peer := map[string]string{"input": "saddr", "output": "daddr"}[hook]
		commands += fmt.Sprintf("add chain ip fault %[1]s { type filter hook %[1]s priority 0; }; add rule ip fault %[1]s %[2]s drop;",
			hook, strings.ReplaceAll(match, "PEER", peer))
	}
	p.nft(service, commands)
	return func() { p.nft(service, "delete table ip fault") }
}

// among matches the packets from or to the services.
func (p *project) among(services ...string) string {
	var addresses []string
	for _, service := range services {
		addresses = append(addresses, p.address(service))
	}
	return "ip PEER { " + strings.Join(addresses, ", ") + " }"
}

// client starts with the first of the leaders.
func (p *project) client(role string, via ...string) *client.Client {
	p.t.Helper()
	token, err := os.ReadFile(filepath.Join(p.credentials, role+".token"))
	testkit.OK(p.t, err)
	var servers []string
	for _, leader := range via {
		servers = append(servers, p.servers[leader])
	}
	c, err := client.New(strings.Join(servers, ","), client.WithToken(strings.TrimSpace(string(token))),
		client.WithTLS(security.TLS{CAFile: filepath.Join(p.credentials, "ca.crt"), ServerName: "slotd"}))
	testkit.OK(p.t, err)
	p.t.Cleanup(c.Close)
	return c
}
