package proxy

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/slotd/slotd/internal/apierr"
	"github.com/slotd/slotd/internal/wake"
)

// unlistedFor is how long after it was sent a query may be missing from the process list.
const unlistedFor = 500 * time.Millisecond

// stop kills the query as its own user, which needs no privilege.
func (clickHouse) stop(ctx context.Context, via http.RoundTripper, upstream *url.URL, r *http.Request, sent time.Time) error {
	params, login := paramsOf(r), url.Values{}
	for _, name := range []string{"user", "password"} {
		if params.Has(name) {
			login.Set(name, params.Get(name))
		}
	}
	literal := strings.NewReplacer(`\`, `\\`, `'`, `\'`).Replace
	kill := fmt.Sprintf("KILL QUERY WHERE query_id = '%s' AND user = '%s' SYNC", literal(params.Get("query_id")), literal(userOf(r, params)))
	target := upstream.JoinPath("/")
	target.RawQuery = login.Encode()
	for {
		early := time.Since(sent) < unlistedFor
		req, err := http.NewRequestWithContext(ctx, http.MethodPost, target.String(), strings.NewReader(kill))
		if err != nil {
			return err
		}
		for _, name := range []string{"Authorization", "X-Clickhouse-User", "X-Clickhouse-Key"} {
			req.Header[name] = r.Header[name]
		}
		killed, err := answerTo(via, req)
		if err != nil || len(killed) > 0 || !early || !wake.Sleep(ctx, unlistedFor/5) {
			return err
		}
	}
}

func answerTo(via http.RoundTripper, req *http.Request) ([]byte, error) {
	reply, err := via.RoundTrip(req)
	if err != nil {
		return nil, err
	}
	defer reply.Body.Close()
	answer, err := io.ReadAll(io.LimitReader(reply.Body, 1024))
	if err == nil && reply.StatusCode != http.StatusOK {
		err = fmt.Errorf("KILL QUERY got %s: %s", reply.Status, bytes.TrimSpace(answer))
	}
	return answer, err
}

// isKill reports whether a request that has passed without a ticket is a KILL.
func (c clickHouse) isKill(r *http.Request, body *prefix) bool {
	sql, whole := statementOf(r, paramsOf(r), body)
	return whole && (&lexer{sql: sql}).next().is("KILL")
}

// killEverywhere is for several servers, of which the caller cannot know the one that
// has the query. It answers as the one that had the most to say of a kill, or else
// as one that failed.
func (p *reverse) killEverywhere(w http.ResponseWriter, r *http.Request, body *prefix, targets []*url.URL) {
	answers := make([]*bufferedReply, len(targets))
	var asking sync.WaitGroup
	for i, target := range targets {
		own := r.Clone(context.WithValue(r.Context(), http.ServerContextKey, nil)) // So that a broken reply is no panic.
		own.Body, answers[i] = io.NopCloser(bytes.NewReader(body.bytes)), &bufferedReply{header: http.Header{}}
		asking.Go(func() {
			if err := p.forward(answers[i], own, target); err != nil {
				p.writeError(answers[i], http.StatusBadGateway, apierr.Unavailable("the engine has not answered: %v", err))
			}
		})
	}
	asking.Wait()
	best := slices.MaxFunc(answers, func(a, b *bufferedReply) int { return cmp.Compare(a.interest(), b.interest()) })
	maps.Copy(w.Header(), best.header)
	w.WriteHeader(best.status)
	_, _ = w.Write(best.body)
}

type bufferedReply struct {
	header http.Header
	status int
	body   []byte
}

func (b *bufferedReply) Header() http.Header    { return b.header }
func (b *bufferedReply) WriteHeader(status int) { b.status = status }

func (b *bufferedReply) Write(p []byte) (int, error) {
	if len(b.body) > maxBufferedBytes/16 {
		return 0, io.ErrShortWrite
	}
	b.body = append(b.body, p...)
	return len(p), nil
}

func (b *bufferedReply) interest() int {
	if b.status != http.StatusOK {
		return 1
	}
	return 2 * len(b.body)
}
