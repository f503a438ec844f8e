package store

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
)

// refusalLasts spaces out logins with a wrong password, each of which costs etcd a bcrypt hash.
const refusalLasts = time.Second

// login keeps the token of etcd's user. One token serves all members.
type login struct {
	user, password string
	// token is nil until a login, and "" if etcd asks for none.
	token atomic.Pointer[string]
}

// send makes a request to m as the user, and logs in anew if etcd no longer takes
// the token. etcd does nothing for such a request, so even a write is sent again.
func (l *login) send(ctx context.Context, m *member, request func(context.Context) error) error {
	if l.user == "" {
		return translate(request(withHeaders(ctx, "")))
	}
	const mostLogins = 3
	for logins := 0; ; logins++ {
		token, err := l.tokenFor(ctx, m)
		if err != nil {
			return err
		}
		err = translate(request(withHeaders(ctx, *token)))
		if !needsLogin(err) || logins == mostLogins {
			return err
		}
		l.forget(token)
	}
}

// needsLogin is true after a token has expired or etcd has restarted, after a change
// of users or roles, and when authentication has just been turned on.
func needsLogin(err error) bool {
	return errors.Is(err, rpctypes.ErrInvalidAuthToken) || errors.Is(err, rpctypes.ErrAuthOldRevision) || errors.Is(err, rpctypes.ErrUserEmpty)
}

// forget drops the token, unless another call has replaced it already.
func (l *login) forget(token *string) { l.token.CompareAndSwap(token, nil) }

func (l *login) tokenFor(ctx context.Context, m *member) (*string, error) {
	if token := l.token.Load(); token != nil {
		return token, nil
	}
	select {
	case m.loginTurn <- struct{}{}:
		defer func() { <-m.loginTurn }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	if token := l.token.Load(); token != nil {
		return token, nil
	}
	if time.Since(m.refusedAt) < refusalLasts {
		return nil, m.refusal
	}
	// The old token stays out of this call: etcd 3.4 would refuse the login for it.
	reply, err := pb.NewAuthClient(m.conn).Authenticate(withHeaders(ctx, ""), &pb.AuthenticateRequest{Name: l.user, Password: l.password})
	err = translate(err)
	if err != nil && !errors.Is(err, rpctypes.ErrAuthNotEnabled) {
		if isFinal(err) {
			m.refusal = err
			m.refusedAt = time.Now()
		}
		return nil, err
	}
	token := new(reply.GetToken())
	l.token.Store(token)
	return token, nil
}

// dropIfFromTheFuture forgets a token that m sits on, and reports whether it did. A
// token names the place in etcd's log at which it was made, and a member holds back
// every call that has it until its own log gets there. After a restore that can take for ever.
func (l *login) dropIfFromTheFuture(ctx context.Context, m *member, key []byte) bool {
	token := l.token.Load()
	if token == nil || *token == "" {
		return false
	}
	heldBack := func() bool {
		reading, cancel := context.WithTimeout(withHeaders(ctx, *token), silentAfter/2)
		defer cancel()
		_, err := m.kv.Range(reading, &pb.RangeRequest{Key: key, CountOnly: true, Serializable: true})
		return err != nil && expired(reading) && ctx.Err() == nil
	}
	// A member that was only paused answers the ping, but then the second read too.
	if !heldBack() || m.ping(ctx) != nil || !heldBack() {
		return false
	}
	l.forget(token)
	return true
}
