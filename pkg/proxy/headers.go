package proxy

import (
	"cmp"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/slotd/slotd/internal/apierr"
	"github.com/slotd/slotd/internal/apijson"
	"github.com/slotd/slotd/internal/setting"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
	"github.com/slotd/slotd/pkg/client"
)

// field is a part of a query that a header can set.
type field struct {
	// header is its default for the engine HTTP.
	header string
	set    func(q *client.Query, value string) error
}

func textField(header string, of func(*client.Query) *string) field {
	return field{header, func(q *client.Query, value string) error { *of(q) = value; return nil }}
}

var fields = map[string]field{
	"workload": textField("X-Slotd-Workload", func(q *client.Query) *string { return &q.Workload }),
	"kind":     textField("X-Slotd-Kind", func(q *client.Query) *string { return &q.Kind }),
	"org":      textField("X-Slotd-Org", func(q *client.Query) *string { return &q.Org }),
	"user":     textField("X-Slotd-User", func(q *client.Query) *string { return &q.User }),
	"stream":   textField("X-Slotd-Stream", func(q *client.Query) *string { return &q.Stream }),
	"actor":    {"X-Slotd-Actor", func(q *client.Query, value string) error { q.Actor = levels(value); return nil }},
	"scan_bytes": {"X-Slotd-Scan-Bytes", func(q *client.Query, value string) (err error) {
		q.ScanBytes, err = setting.Bytes(cmp.Or(value, "0"))
		return err
	}},
}

// levels splits a path such as "grafana|ana".
func levels(path string) []string {
	return strings.FieldsFunc(path, func(r rune) bool { return r == '|' })
}

func (c Config) headers() map[string]string {
	headers := map[string]string{}
	if cmp.Or(c.Engine, HTTP) == HTTP {
		for name, f := range fields {
			headers[name] = f.header
		}
	}
	maps.Copy(headers, c.Headers)
	return headers
}

func readHeaders(q *client.Query, headers map[string]string, r *http.Request) *apiv1.Error {
	for name, header := range headers {
		if err := fields[name].set(q, r.Header.Get(header)); err != nil {
			return apierr.Invalid("the header %s is not allowed: %v", header, err)
		}
	}
	return nil
}

// The headers that tell the engine of the ticket. A caller cannot set them.
const (
	ticketHeader = "X-Slotd-Ticket"
	nodesHeader  = "X-Slotd-Nodes"
	memoryHeader = "X-Slotd-Memory-Bytes"
	coresHeader  = "X-Slotd-Cpu-Cores"
)

// dropUntrusted also drops the headers that Connection names. They would be believed
// here, and then never reach the engine.
func dropUntrusted(h http.Header) {
	named, upgrade := strings.Split(strings.Join(h.Values("Connection"), ","), ","), false
	for _, name := range named {
		if name = strings.TrimSpace(name); strings.EqualFold(name, "Upgrade") {
			upgrade = true
		} else {
			h.Del(name)
		}
	}
	if h.Del("Connection"); upgrade {
		h.Set("Connection", "Upgrade")
	}
	for _, name := range []string{ticketHeader, nodesHeader, memoryHeader, coresHeader} {
		h.Del(name)
	}
}

func addTicketHeaders(h http.Header, t *client.Ticket) {
	const maxNodesNamed = 64 // Servers bound the size of a header.
	if h.Set(ticketHeader, t.ID()); len(t.Nodes()) == 0 {
		return
	}
	var names []string
	for _, n := range t.Nodes() {
		names = append(names, n.GetName())
	}
	if len(names) <= maxNodesNamed {
		h.Set(nodesHeader, strings.Join(names, ","))
	}
	memory, cores := t.Allowance()
	if h.Set(memoryHeader, strconv.FormatInt(memory, 10)); cores > 0 {
		h.Set(coresHeader, strconv.FormatFloat(cores, 'f', -1, 64))
	}
}

// plain is the engine HTTP, of which only headers tell.
type plain struct{}

func (plain) exempt(r *http.Request) bool {
	return r.Method == http.MethodOptions || slices.Contains([]string{"/healthz", "/livez", "/readyz", "/health", "/ready", "/ping", "/metrics"}, r.URL.Path)
}

func (plain) read(*http.Request, *prefix) (*client.Query, *apiv1.Error) { return &client.Query{}, nil }
func (plain) apply(*http.Request, *prefix, *client.Ticket)              {}

func (plain) writeError(w http.ResponseWriter, status int, why *apiv1.Error) {
	apijson.Write(w, status, &apiv1.ErrorResponse{Error: why})
}
