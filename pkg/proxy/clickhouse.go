package proxy

import (
	"cmp"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/slotd/slotd/internal/apierr"
	"github.com/slotd/slotd/internal/text"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
	"github.com/slotd/slotd/pkg/client"
)

type clickHouse struct {
	settings        Settings
	forwardWorkload bool
}

// parseParams takes a semicolon for text, as ClickHouse does and net/url does not.
func parseParams(r *http.Request) (url.Values, error) {
	return url.ParseQuery(strings.ReplaceAll(r.URL.RawQuery, ";", "%3B"))
}

// paramsOf is for a request that has been read.
func paramsOf(r *http.Request) url.Values {
	params, _ := parseParams(r)
	return params
}

// exempt passes what can hold no statement. Any path can: old servers run one wherever
// it is sent, and new ones can have routes with their own.
func (clickHouse) exempt(r *http.Request) bool {
	pages := []string{"/", "/ping", "/replicas_status", "/play", "/dashboard", "/metrics", "/favicon.ico"}
	params, err := parseParams(r)
	return r.Method == http.MethodOptions || r.ContentLength == 0 && err == nil && !params.Has("query") && slices.Contains(pages, r.URL.Path)
}

// isText reports whether the body is the statement's text, or the rest of it.
func isText(r *http.Request, params url.Values) bool {
	return r.Header.Get("Content-Encoding") == "" && cmp.Or(params.Get("decompress"), "0") == "0" &&
		!strings.HasPrefix(strings.ToLower(r.Header.Get("Content-Type")), "multipart/")
}

// statementOf returns a copy of the statement, or of as much as can be seen of it.
func statementOf(r *http.Request, params url.Values, body *prefix) (sql []byte, whole bool) {
	sql = []byte(params.Get("query") + "\n")
	if isText(r, params) {
		return append(sql, body.bytes...), body.whole
	}
	return append(sql, decompressedStart(r.Header.Get("Content-Encoding"), body.bytes)...), len(body.bytes) == 0
}

func (clickHouse) read(r *http.Request, body *prefix) (*client.Query, *apiv1.Error) {
	params, err := parseParams(r)
	if err != nil {
		return nil, apierr.Invalid("cannot read the URL's parameters (%v): escape them, or send fewer", err)
	}
	sql, whole := statementOf(r, params, body)
	if neverQueued(sql, whole) && len(params["query"]) <= 1 {
		return nil, nil
	}
	return &client.Query{
		User:     userOf(r, params),
		Workload: cmp.Or(takeWorkload(sql), params.Get("workload")),
		Stream:   cmp.Or(text.Clip(params.Get("session_id")), r.Header.Get("X-ClickHouse-Database"), params.Get("database")),
		Label:    text.Clip(strings.ToValidUTF8(cmp.Or(r.Header.Get("X-ClickHouse-Query-Id"), params.Get("query_id")), "?")),
	}, nil
}

func (c clickHouse) apply(r *http.Request, body *prefix, t *client.Ticket) {
	params, imposed := paramsOf(r), url.Values{}
	for name, values := range params { // Versions differ in which of several they take.
		if name != "role" {
			params[name] = values[:1]
		}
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
	for name, limit := range c.settingsOf(t) {
		imposed.Set(name, stricter(name, limit, params.Get(name)))
	}
	for name := range imposed {
		params.Del(name)
	}
	// Settings are applied in order, so these come after a caller's profile.
	r.URL.RawQuery = strings.ReplaceAll(strings.TrimPrefix(params.Encode()+"&"+imposed.Encode(), "&"), "+", "%20")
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

func userOf(r *http.Request, params url.Values) string {
	basic, _, _ := r.BasicAuth()
	return cmp.Or(r.Header.Get("X-ClickHouse-User"), basic, params.Get("user"), "default")
}
