//go:build system

package system

import (
	"crypto/tls"
	"crypto/x509"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"

	"github.com/slotd/slotd/internal/testkit"
)

// idle asks an agent itself whether it holds nothing.
func (p *project) idle(agent string) error {
	ca, err := os.ReadFile(filepath.Join(p.credentials, "ca.crt"))
	testkit.OK(p.t, err)
	trusted := x509.NewCertPool()
	trusted.AppendCertsFromPEM(ca)
	req, err := http.NewRequestWithContext(p.t.Context(), http.MethodGet, "https://"+p.address(agent)+":7070/metrics", nil)
	testkit.OK(p.t, err)
	transport := &http.Transport{TLSClientConfig: &tls.Config{RootCAs: trusted, ServerName: "slotd"}, DisableKeepAlives: true}
	answer, err := (&http.Client{Transport: transport, Timeout: testkit.Patience}).Do(req)
	if err != nil {
		return err
	}
	defer answer.Body.Close()
	metrics, _ := io.ReadAll(answer.Body) // A short read lacks the line.
	return testkit.Same(agent+" is idle", strings.Contains(string(metrics), "\nslotd_agent_slots_used 0\n"), true)
}
