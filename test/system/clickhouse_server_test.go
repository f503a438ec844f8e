//go:build system

package system

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/slotd/slotd/internal/testkit"
	"github.com/slotd/slotd/internal/transport"
	"github.com/slotd/slotd/pkg/client"
)

const clickHouseConfig = `<yandex>
  <logger><level>warning</level><console>1</console></logger>
  <listen_host>127.0.0.1</listen_host><http_port>%s</http_port>
  <path>%s/</path><mark_cache_size>5368709120</mark_cache_size><users_config>users.xml</users_config>
  <default_profile>default</default_profile>
</yandex>`

const clickHouseUsers = `<yandex>
  <profiles><default/></profiles><quotas><default/></quotas>
  <users>
    <default><password/><networks><ip>127.0.0.1</ip></networks><profile>default</profile><quota>default</quota></default>
    <ana><password>secret</password><networks><ip>127.0.0.1</ip></networks><profile>default</profile><quota>default</quota></ana>
  </users>
</yandex>`

// clickHouse is Debian's server, with `slotd dev` and `slotd proxy` in front of it.
type clickHouse struct {
	t               testing.TB
	direct, proxied endpoint
	slotd           *client.Client
	proxy           *exec.Cmd
}

func startClickHouse(t testing.TB, policy string, nodes string) *clickHouse {
	t.Helper()
	program, err := exec.LookPath("clickhouse-server")
	testkit.Need(t, "Debian's clickhouse-server", err)
	free, err := transport.TCP{}.Listen(t.Context(), transport.FreeLoopback)
	testkit.OK(t, err)
	_, port, _ := net.SplitHostPort(free.Addr().String())
	c, dir := &clickHouse{t: t, direct: endpoint("http://" + free.Addr().String())}, t.TempDir()
	testkit.OK(t, free.Close())
	for name, content := range map[string]string{"config.xml": fmt.Sprintf(clickHouseConfig, port, dir), "users.xml": clickHouseUsers, "policy.sql": policy} {
		testkit.OK(t, os.WriteFile(filepath.Join(dir, name), []byte(content), 0o600))
	}
	server := exec.CommandContext(t.Context(), program, "--config-file", filepath.Join(dir, "config.xml"))
	server.Dir = dir
	testkit.OK(t, server.Start())
	t.Cleanup(func() { _ = server.Wait() })
	testkit.Eventually(t, func() error { return testkit.Same("its answer", c.direct.query(t.Context(), "", "SELECT 2"), "200 2") })

	_, dev := startSlotd(t, "cluster ready", "dev", "--nodes", nodes, "--node-cpu", "2", "--node-memory", "8GiB", "--policy", filepath.Join(dir, "policy.sql"),
		"--http", transport.FreeLoopback, "--etcd-listen", transport.FreeLoopback, "--data-dir", filepath.Join(dir, "etcd"))
	c.slotd, err = client.New(dev.HTTP)
	testkit.OK(t, err)
	t.Cleanup(c.slotd.Close)
	var proxy addresses
	c.proxy, proxy = startSlotd(t, "proxy ready", "proxy", "--engine", "clickhouse", "--upstream", string(c.direct), "--listen", transport.FreeLoopback, "--server", dev.HTTP, "--grace", "0")
	c.proxied = endpoint("http://" + proxy.Listen)
	return c
}

type addresses struct{ Listen, HTTP string }

// startSlotd runs the binary that `make image` has built, until it logs that it is ready.
func startSlotd(t testing.TB, ready string, args ...string) (cmd *exec.Cmd, at addresses) {
	t.Helper()
	cmd = exec.CommandContext(t.Context(), "../../bin/linux/slotd", append(args, "--log-format", "json")...)
	log, err := cmd.StderrPipe()
	testkit.OK(t, err)
	testkit.OK(t, cmd.Start())
	t.Cleanup(func() { _ = cmd.Wait() })
	lines := bufio.NewScanner(log)
	for last := ""; !strings.Contains(last, ready); last = lines.Text() {
		if !lines.Scan() {
			t.Fatalf("slotd %v has exited: %s", args, last)
		}
	}
	testkit.OK(t, json.Unmarshal(lines.Bytes(), &at))
	go func() { _, _ = io.Copy(io.Discard, log) }()
	return cmd, at
}

// endpoint is the URL of ClickHouse's HTTP interface.
type endpoint string

var manyConnections = &http.Client{Transport: transport.ToUpstreams(nil)}

// query returns the status and the answer, or the error.
func (e endpoint) query(ctx context.Context, params, sql string, headers ...string) string {
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, string(e)+"/?"+params, strings.NewReader(sql))
	if err != nil {
		return err.Error()
	}
	for i := 0; i < len(headers); i += 2 {
		req.Header.Set(headers[i], headers[i+1])
	}
	reply, err := manyConnections.Do(req)
	if err != nil {
		return err.Error()
	}
	defer reply.Body.Close()
	answer, err := io.ReadAll(reply.Body)
	if err != nil {
		return err.Error()
	}
	return fmt.Sprint(reply.StatusCode, " ", strings.TrimSpace(string(answer)))
}
