package auth

import (
	"context"
	"crypto/subtle"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/slotd/slotd/internal/apierr"
	"github.com/slotd/slotd/internal/certs"
	"github.com/slotd/slotd/internal/transport"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
	"github.com/slotd/slotd/pkg/security"
)

// Guard has one process's credentials.
type Guard struct {
	config security.Config
	log    *slog.Logger
	// TLS is nil without it.
	TLS     *certs.Source
	secrets secrets
	proofs  []string
	tokens  *tokens // nil without a file
	// OnMemberCall, if set before the process serves, hears of each call that is meant
	// for the cluster's own processes. ctx has the call's metadata and peer. It runs on
	// the goroutine that reads the connection, so it must not block.
	OnMemberCall func(ctx context.Context, accepted bool)
	// warnedAt is when a stranger was last logged, in Unix seconds.
	warnedAt atomic.Int64
}

// NewGuard reads the credentials.
func NewGuard(config security.Config, cluster string, log *slog.Logger) (*Guard, error) {
	g := &Guard{config: config, log: log}
	lines, err := ReadSecret("the cluster secret", config.ClusterSecret, config.ClusterSecretFile)
	if err == nil {
		g.secrets, err = newSecrets(cluster, lines)
	}
	g.proofs = g.secrets.proofs()
	switch files := config.TLS; {
	case err != nil:
		return nil, err
	case files == security.TLS{} && config.RequireClientCert:
		return nil, errors.New("client certificates need TLS: give --tls-cert, --tls-key and --tls-ca")
	case files != security.TLS{} && slices.Contains([]string{files.CAFile, files.CertFile, files.KeyFile}, ""):
		return nil, errors.New("TLS needs all of --tls-cert, --tls-key and --tls-ca")
	case g.checksCallers() && len(g.proofs) == 0:
		return nil, errors.New("callers could get past tokens and client certificates by posing as a leader: " +
			"give the cluster a secret, with --cluster-secret-file or SLOTD_CLUSTER_SECRET")
	case files != security.TLS{}:
		if g.TLS, err = certs.Open(files); err != nil {
			return nil, err
		}
		g.TLS.OnError = func(err error) { log.Error("keeping the last good certificates", "error", err) }
	}
	if config.TokensFile != "" {
		g.tokens, err = openTokens(config.TokensFile, log)
	}
	return g, err
}

func (g *Guard) checksCallers() bool { return g.config.TokensFile != "" || g.config.RequireClientCert }

// GossipKeys returns the keys that gossip is encrypted with, the one in use first.
func (g *Guard) GossipKeys() [][]byte { return g.secrets.keys("gossip") }

// CheckListener refuses an address that would let strangers in. servesAPI is true
// of a leader's gRPC and HTTP.
func (g *Guard) CheckListener(purpose, address string, servesAPI bool) error {
	missing := ""
	switch {
	case transport.IsLoopback(address):
		return nil
	case len(g.proofs) == 0:
		missing = "--cluster-secret-file"
		if servesAPI {
			missing += " and --tokens-file"
		}
	case servesAPI && !g.checksCallers():
		missing = "--tokens-file"
	case g.TLS == nil && purpose != "gossip":
		g.log.Warn("without TLS, credentials cross the network in the clear", purpose, address)
	}
	if missing != "" && !g.config.Insecure {
		return fmt.Errorf("the %s address %s is beyond loopback, and would let anyone in: give %s (`slotd credentials DIR` makes them), or --insecure",
			purpose, address, missing)
	} else if missing != "" {
		g.log.Warn("anyone who can reach this address is let in", purpose, address)
	}
	return nil
}

// caller is what a request shows of itself.
type caller struct {
	address string
	// authorization and proof are headers.
	authorization, proof string
	tls                  *tls.ConnectionState
}

func (c caller) certificate() (name string, verified bool) {
	if c.tls == nil || len(c.tls.VerifiedChains) == 0 {
		return "", false
	}
	return c.tls.VerifiedChains[0][0].Subject.CommonName, true
}

func (g *Guard) isNode(c caller) bool {
	_, certified := c.certificate()
	proven := slices.ContainsFunc(g.proofs, func(proof string) bool { return subtle.ConstantTimeCompare([]byte(proof), []byte(c.proof)) == 1 })
	return (proven || len(g.proofs) == 0) && (certified || g.TLS == nil)
}

// admit returns the caller, if it may make the call.
func (g *Guard) admit(c caller, method string) (Identity, *apiv1.Error) {
	refuse := func(why string) (Identity, *apiv1.Error) {
		return Identity{}, apierr.New(apiv1.CodeUnauthenticated, "%s", why)
	}
	name, certified := c.certificate()
	who := Identity{Name: name, Role: Admin, From: c.address}
	scheme, token, _ := strings.Cut(strings.TrimSpace(c.authorization), " ")
	switch _, forAPI := rights[method]; {
	case open(method):
		return who, nil
	case !forAPI && !g.isNode(c):
		if now, last := time.Now().Unix(), g.warnedAt.Load(); now-last >= 60 && g.warnedAt.CompareAndSwap(last, now) {
			g.log.Warn("refused a leader whose cluster secret or certificate does not match this process's", "from", c.address)
		}
		return refuse("this call is for the cluster's own processes: they need the same cluster name and secret, and under TLS a certificate")
	case !forAPI:
		who.Role = node
	case g.config.RequireClientCert && !certified:
		return refuse("this server needs a client certificate: give --tls-cert and --tls-key")
	case g.tokens != nil && !strings.EqualFold(scheme, "Bearer"):
		return refuse("this server needs a token: send it as `Authorization: Bearer …`, or give --token-file or SLOTD_TOKEN")
	case g.tokens != nil:
		var known bool
		if who, known = g.tokens.find(strings.TrimSpace(token)); !known {
			return refuse("the token is not known: check it against the leaders' tokens file")
		}
		who.From = c.address
	case !g.checksCallers() && !g.config.Insecure && len(g.proofs) > 0 && !transport.IsLoopback(c.address):
		// An agent may listen widely with only the secret. It then answers engines beside it.
		return refuse("this server has no tokens, so it answers only callers on its own host")
	}
	if !who.may(method) {
		return who, Forbidden(who)
	}
	return who, nil
}

// Forbidden words the refusal of a caller whose role is too low.
func Forbidden(who Identity) *apiv1.Error {
	return apierr.New(apiv1.CodeForbidden, "the token %q has the role %s, which may not do this: use a client's for tickets, a reader's to look, or an admin's", who.Name, who.Role)
}
