package proxy

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"io"
	"maps"
	"math"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/slotd/slotd/internal/text"
	"github.com/slotd/slotd/internal/wake"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
	"github.com/slotd/slotd/pkg/client"
)

type clickHouse struct{ forwardWorkload bool }

// paramsOf takes a semicolon for text, as ClickHouse does and net/url does not.
func paramsOf(r *http.Request) url.Values {
	params, _ := url.ParseQuery(strings.ReplaceAll(r.URL.RawQuery, ";", "%3B"))
	return params
}

// exempt passes what can hold no statement. Any path can: old servers run one wherever
// it is sent, and new ones can have routes with their own.
func (clickHouse) exempt(r *http.Request) bool {
	pages := []string{"/", "/ping", "/replicas_status", "/play", "/dashboard", "/metrics", "/favicon.ico"}
	return r.Method == http.MethodOptions || r.ContentLength == 0 && !paramsOf(r).Has("query") && slices.Contains(pages, r.URL.Path)
}

// isText reports whether the body is the statement's text, or the rest of it.
func isText(r *http.Request, params url.Values) bool {
	return r.Header.Get("Content-Encoding") == "" && cmp.Or(params.Get("decompress"), "0") == "0" &&
		!strings.HasPrefix(strings.ToLower(r.Header.Get("Content-Type")), "multipart/")
}

func (clickHouse) read(r *http.Request, body *prefix) (client.Query, bool) {
	params := paramsOf(r)
	sql, whole := []byte(params.Get("query")+"\n"), len(body.bytes) == 0
	if isText(r, params) {
		sql, whole = append(sql, body.bytes...), body.whole
	}
	if neverQueued(sql, whole) && len(params["query"]) <= 1 {
		return client.Query{}, false
	}
	return client.Query{
		User:     userOf(r, params),
		Workload: cmp.Or(takeWorkload(sql), params.Get("workload")),
		Stream:   cmp.Or(r.Header.Get("X-ClickHouse-Database"), params.Get("database")),
		Label:    text.Clip(strings.ToValidUTF8(cmp.Or(r.Header.Get("X-ClickHouse-Query-Id"), params.Get("query_id")), "?")),
	}, true
}

func (c clickHouse) apply(r *http.Request, body *prefix, t *client.Ticket) {
	params, imposed := paramsOf(r), url.Values{}
	for name, values := range params { // Versions differ in which of several they take.
		params[name] = values[:1]
	}
	// The statement's own workload would override the ticket's, or fail on an old server.
	inURL := []byte(params.Get("query"))
	if isText(r, params) {
		sql := slices.Concat(inURL, []byte("\n"), body.bytes)
		takeWorkload(sql)
		inURL = sql[:len(inURL)]
		copy(body.bytes, sql[len(inURL)+1:])
	} else {
		takeWorkload(inURL)
	}
	if params.Has("query") {
		params.Set("query", string(inURL))
	}
	if params.Del("workload"); c.forwardWorkload {
		imposed.Set("workload", t.Workload())
	}
	imposed.Set("query_id", cmp.Or(r.Header.Get("X-ClickHouse-Query-Id"), params.Get("query_id"), t.ID()))
	for name, limit := range limitsOf(t) {
		imposed.Set(name, stricter(name, limit, params.Get(name)))
	}
	for name := range imposed {
		params.Del(name)
	}
	// Settings are applied in order, so these come after a caller's profile.
	r.URL.RawQuery = strings.ReplaceAll(strings.TrimPrefix(params.Encode()+"&"+imposed.Encode(), "&"), "+", "%20")
}

// limitsOf returns the workload's settings, narrowed to the ticket's allowance.
func limitsOf(t *client.Ticket) map[string]string {
	limits := map[string]string{}
	maps.Copy(limits, t.Settings())
	memory, cores := t.Allowance()
	for name, most := range map[string]int64{"max_memory_usage": memory, "max_threads": int64(math.Ceil(cores))} {
		if most > 0 {
			limits[name] = stricter(name, strconv.FormatInt(most, 10), limits[name])
		}
	}
	return limits
}

// stricter returns wish if that asks for less than limit, and otherwise limit. Only of
// some settings is it known which way is less, and to all of those 0 is no limit.
func stricter(name, limit, wish string) string {
	most, err := strconv.ParseFloat(limit, 64)
	wished, wishErr := strconv.ParseUint(wish, 10, 63)
	switch {
	case err != nil || wishErr != nil || wished == 0:
	case name == "priority" && float64(wished) > most: // 1 is the highest.
		return wish
	case (strings.HasPrefix(name, "max_") || name == "queue_max_wait_ms") && (most == 0 || float64(wished) < most):
		return wish
	}
	return limit
}

// exception is one of ClickHouse's error codes.
type exception struct {
	code int
	name string
}

func exceptionOf(status int) exception {
	switch status {
	case http.StatusTooManyRequests:
		return exception{202, "TOO_MANY_SIMULTANEOUS_QUERIES"}
	case http.StatusConflict, http.StatusGone:
		return exception{394, "QUERY_WAS_CANCELLED"}
	case http.StatusBadGateway, http.StatusServiceUnavailable:
		return exception{210, "NETWORK_ERROR"}
	case http.StatusForbidden:
		return exception{497, "ACCESS_DENIED"}
	}
	return exception{36, "BAD_ARGUMENTS"}
}

func (clickHouse) writeError(w http.ResponseWriter, status int, why *apiv1.Error) {
	e := exceptionOf(status)
	w.Header().Set("X-ClickHouse-Exception-Code", strconv.Itoa(e.code))
	http.Error(w, fmt.Sprintf("Code: %d. DB::Exception: slotd: %s. (%s)", e.code, text.Printable(why.Error()), e.name), status)
}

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

func userOf(r *http.Request, params url.Values) string {
	basic, _, _ := r.BasicAuth()
	return cmp.Or(r.Header.Get("X-ClickHouse-User"), basic, params.Get("user"), "default")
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
