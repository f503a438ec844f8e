package auth

import (
	"net"
	"net/http"
	"strings"

	"github.com/slotd/slotd/internal/apierr"
	"github.com/slotd/slotd/internal/apijson"
	"github.com/slotd/slotd/internal/intake"
	"github.com/slotd/slotd/internal/transport"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

// Handler lets through the HTTP requests whose callers may make the gRPC method's call.
func (g *Guard) Handler(method string, next http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		who, refusal := g.admit(caller{address: r.RemoteAddr, authorization: r.Header.Get("Authorization"), tls: r.TLS}, method)
		if refusal == nil {
			refusal = g.checkPage(r)
		}
		if refusal == nil {
			w, refusal = intake.CallOf(r.Context()).Accept(w, r)
		}
		if refusal.GetCode() == apiv1.CodeUnauthenticated {
			w.Header().Set("WWW-Authenticate", "Bearer")
		}
		if refusal != nil {
			if r.ContentLength != 0 {
				w.Header().Set("Connection", "close") // Or the server would read the body first.
			}
			apijson.WriteError(w, refusal)
			return
		}
		next(w, r.WithContext(who.into(r.Context())))
	}
}

var sameOrigin = http.NewCrossOriginProtection()

// checkPage keeps a web page from using its visitor's place on the network. It
// can send requests to another origin, or have its own name resolve to loopback,
// which makes them same-origin but leaves its name in the Host header.
func (g *Guard) checkPage(r *http.Request) *apiv1.Error {
	if sameOrigin.Check(r) != nil {
		return apierr.New(apiv1.CodeForbidden, "a web page from another origin may not call this API")
	}
	host, _, err := net.SplitHostPort(r.Host)
	if err != nil {
		host = strings.Trim(r.Host, "[]")
	}
	local, _ := r.Context().Value(http.LocalAddrContextKey).(net.Addr)
	onLoopback := local != nil && transport.IsLoopback(local.String())
	if onLoopback && !g.checksCallers() && !g.config.Insecure && net.ParseIP(host) == nil && !strings.EqualFold(host, "localhost") {
		return apierr.New(apiv1.CodeForbidden, "a server without tokens answers only under the name localhost or an IP address: use one, or give it --tokens-file")
	}
	return nil
}
