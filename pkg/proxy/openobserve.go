package proxy

import (
	"cmp"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"net/http"
	"path"
	"regexp"
	"strings"

	"github.com/slotd/slotd/internal/text"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
	"github.com/slotd/slotd/pkg/client"
)

// openObserveReads finds the organization, and where the route has them, the stream
// or that it is PromQL.
var openObserveReads = regexp.MustCompile(
	`/api/([^/]+)/(?:_search(?:_multi)?(?:_stream)?|_values_stream|([^/]+)/(?:_around(?:_multi)?|_values|traces/latest)|` +
		`(prometheus)/api/v1/(?:query(?:_range|_exemplars)?|series|labels|label/[^/]+/values))$`)

// openObserveKinds are the search types that are background work.
var openObserveKinds = map[string]string{"alerts": "alert", "reports": "report", "derived_stream": "derived_stream", "derivedstream": "derived_stream"}

type openObserve struct{}

func (openObserve) exempt(r *http.Request) bool {
	return r.Method == http.MethodOptions || !openObserveReads.MatchString(path.Clean(r.URL.Path))
}

func (o openObserve) read(r *http.Request, body *prefix) (*client.Query, *apiv1.Error) {
	if o.exempt(r) {
		return nil, nil
	}
	var search struct {
		Query      struct{ SQL string }
		Encoding   string
		SearchType string `json:"search_type"`
	}
	_ = json.Unmarshal(body.bytes, &search) // What cannot be read is for the engine to refuse.
	sql := []byte(search.Query.SQL)
	if search.Encoding == "base64" { // Its own clients use the URL alphabet, and pad with dots.
		sql, _ = base64.RawStdEncoding.DecodeString(strings.NewReplacer("-", "+", "_", "/", ".", "", "=", "").Replace(search.Query.SQL))
	}
	route, params := openObserveReads.FindStringSubmatch(path.Clean(r.URL.Path)), r.URL.Query()
	q := &client.Query{}
	q.Org, q.Stream, q.StreamType = route[1], cmp.Or(route[2], firstTable(sql)), strings.ToLower(cmp.Or(params.Get("type"), "logs"))
	if route[3] != "" {
		q.StreamType = "metrics"
	}
	q.Kind = openObserveKinds[strings.ToLower(cmp.Or(params.Get("search_type"), search.SearchType))]
	q.User, _, _ = r.BasicAuth()
	return q, nil
}

func (openObserve) apply(*http.Request, *prefix, *client.Ticket) {}

func (openObserve) writeError(w http.ResponseWriter, status int, why *apiv1.Error) {
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.WriteHeader(status)
	_, _ = fmt.Fprintf(w, `{"code":%d,"message":%s}`+"\n", status, text.AppendJSON(nil, why.Error()))
}
