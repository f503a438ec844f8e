package transport

import (
	"context"
	"crypto/tls"
	"net"
	"net/http"
	"time"
)

// ToUpstreams returns the transport of the reverse proxy. It passes bodies on as they
// are, and has no limit on an answer's time, since queries may take hours. security
// may be nil.
func ToUpstreams(security func(address string) *tls.Config) *http.Transport {
	dialer := &net.Dialer{Timeout: connectWait}
	t := &http.Transport{
		DialContext: dialer.DialContext, DisableCompression: true, MaxIdleConnsPerHost: 256, TLSHandshakeTimeout: 10 * time.Second,
		// ClickHouse closes an idle connection after 3 s by default, and a POST that met
		// that could not be sent again.
		IdleConnTimeout: 2 * time.Second,
	}
	if security != nil {
		t.DialTLSContext = func(ctx context.Context, network, address string) (net.Conn, error) {
			return (&tls.Dialer{NetDialer: dialer, Config: security(address)}).DialContext(ctx, network, address)
		}
	}
	return t
}
