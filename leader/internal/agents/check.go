package agents

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"io"
	"net"
	"strings"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/slotd/slotd/internal/apierr"
	"github.com/slotd/slotd/internal/process"
	"github.com/slotd/slotd/internal/store"
	"github.com/slotd/slotd/internal/text"
	"github.com/slotd/slotd/internal/transport"
	"github.com/slotd/slotd/internal/wire"
)

// checkWait bounds a check. It leaves room for the wait for a direct stream.
const checkWait = 8 * time.Second

// Fault is a kind of reason why a leader cannot use an agent.
type Fault struct {
	Cause, Cure string
	// Credentials is true if the two do not accept each other's.
	Credentials bool
	// Certain is false of what a slow, frozen or dead agent can cause too.
	Certain bool
}

const addressCure = "set its --advertise to an address at which leaders reach its --listen"

var (
	wrongSecret = &Fault{
		Cause: "the agent refuses the leader's cluster secret or certificate", Credentials: true, Certain: true,
		Cure: "give both the same --cluster-secret-file, and under TLS certificates from one authority",
	}
	distrustedAgent = &Fault{
		Cause: "the leader does not trust the agent's certificate", Credentials: true, Certain: true,
		Cure: "give the agent an unexpired one from the authority in the leader's --tls-ca, which names its host or --tls-server-name",
	}
	distrustedLeader = &Fault{
		Cause: "the agent does not trust the leader's certificate", Credentials: true, Certain: true,
		Cure: "give the leader an unexpired one, and put its authority in the agent's --tls-ca",
	}
	onlyLeaderHasTLS = &Fault{
		Cause: "the leader uses TLS and the agent does not", Credentials: true, Certain: true,
		Cure: "give --tls-cert, --tls-key and --tls-ca to both or to neither",
	}
	onlyAgentHasTLS = &Fault{Cause: "the agent uses TLS and the leader does not", Credentials: true, Certain: true, Cure: onlyLeaderHasTLS.Cure}
	otherProcess    = &Fault{Cause: "another process answers at the agent's address", Certain: true, Cure: addressCure}
	noConnection    = &Fault{Cause: "no connection can be made to the agent's address", Cure: addressCure + ", and open the firewall to it"}
	noAnswer        = &Fault{Cause: "the agent's address takes connections but gives no answer", Cure: "if the agent is not frozen or overloaded, " + addressCure}
)

// Finding is what a check has shown. Fault is nil if the agent can be used.
type Finding struct {
	Fault *Fault
	// Detail is the error behind the fault, if that tells more.
	Detail string
}

// Check opens a stream to an agent as a query would, and closes it unused. next is
// how soon the leader will check again, which the agent's readiness goes by.
func Check(ctx context.Context, proc *process.Process, agent store.Process, next time.Duration) Finding {
	ctx, cancel := context.WithTimeout(ctx, checkWait)
	defer cancel()
	ctx = metadata.AppendToOutgoingContext(ctx, transport.InstanceHeader, agent.Instance, wire.NextCheckHeader, next.String())
	dialErrors := make(chan error, 1)
	stream, err := openStream(ctx, proc.Guard, agent.Address, func(ctx context.Context, address string) (net.Conn, error) {
		conn, err := proc.Network.Dial(ctx, address)
		if err != nil {
			select {
			case dialErrors <- err:
			default:
			}
		}
		return conn, err
	})
	if err == nil {
		err = confirm(stream)
	}
	if err == nil {
		return Finding{}
	}
	select {
	case err := <-dialErrors:
		return Finding{noConnection, err.Error()}
	default:
		return diagnose(ctx, proc, agent.Address, status.Convert(err))
	}
}

// confirm returns the refusal of a stream, if any. A direct one has been accepted by
// the time it is open. A gRPC one tells only at its end.
func confirm(stream transport.Stream) error {
	over, isGRPC := stream.(transport.GRPCStream)
	if !isGRPC {
		return nil
	}
	if sender, ok := over.Of.(interface{ CloseSend() error }); ok {
		_ = sender.CloseSend() // Receive reports a failure.
	}
	for {
		if _, err := stream.Receive(); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
	}
}

// diagnose reads TLS errors from the message, because gRPC keeps only their text.
func diagnose(ctx context.Context, proc *process.Process, address string, failure *status.Status) Finding {
	before, tlsError, _ := strings.Cut(failure.Message(), "tls: ")
	// It can quote the names in a certificate, which may be anyone's.
	tlsError = text.Printable(apierr.Summary(errors.New(strings.TrimSuffix(tlsError, `"`))))
	switch code := failure.Code(); {
	case code == codes.Unauthenticated:
		return Finding{Fault: wrongSecret}
	case code == codes.FailedPrecondition, code == codes.Unimplemented:
		return Finding{Fault: otherProcess}
	case strings.Contains(tlsError, "does not look like a TLS handshake"):
		return Finding{Fault: onlyLeaderHasTLS}
	case strings.Contains(tlsError, "certificate") && strings.HasSuffix(before, "remote error: "):
		return Finding{distrustedLeader, tlsError}
	case strings.Contains(tlsError, "certificate"):
		return Finding{distrustedAgent, tlsError}
	case code == codes.Unavailable && proc.Guard.TLS == nil && speaksTLS(ctx, proc, address):
		return Finding{Fault: onlyAgentHasTLS}
	}
	return Finding{Fault: noAnswer}
}

// speaksTLS reports whether the server shows a certificate when it is asked for one.
// To a caller without TLS, such a server only hangs up.
func speaksTLS(ctx context.Context, proc *process.Process, address string) bool {
	conn, err := proc.Network.Dial(ctx, address)
	if err != nil {
		return false
	}
	defer conn.Close()
	trustNone := &tls.Config{MinVersion: tls.VersionTLS12, ServerName: "slotd", RootCAs: x509.NewCertPool()}
	_, shown := errors.AsType[*tls.CertificateVerificationError](tls.Client(conn, trustNone).HandshakeContext(ctx))
	return shown
}
