package proxy

import (
	"net/http"
	"path"
	"regexp"
	"slices"
	"strings"

	"github.com/slotd/slotd/internal/text"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
	"github.com/slotd/slotd/pkg/client"
)

// lokiReads are the routes that a querier works for. A tail is not among them: it
// would hold its ticket for as long as someone looks.
var lokiReads = regexp.MustCompile(`/(loki/api/v1|api/prom)/(query|query_range|labels?|label/.+/values|series|index/\w+|patterns|detected_\w+(/.+/values)?)$`)

type loki struct{}

func (loki) exempt(r *http.Request) bool {
	return r.Method == http.MethodOptions || !lokiReads.MatchString(path.Clean(r.URL.Path))
}

func (l loki) read(r *http.Request, _ *prefix) (*client.Query, *apiv1.Error) {
	if l.exempt(r) {
		return nil, nil
	}
	// A query of several tenants counts as one more, however it orders them.
	tenants := slices.Compact(slices.Sorted(slices.Values(levels(r.Header.Get("X-Scope-OrgID")))))
	return &client.Query{Org: strings.Join(tenants, "|"), Actor: levels(r.Header.Get("X-Loki-Actor-Path"))}, nil
}

func (loki) apply(*http.Request, *prefix, *client.Ticket) {}

func (loki) writeError(w http.ResponseWriter, status int, why *apiv1.Error) {
	http.Error(w, text.Printable(why.Error()), status)
}
