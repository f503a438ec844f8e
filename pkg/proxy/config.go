package proxy

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/net/http/httpguts"

	"github.com/slotd/slotd/internal/setting"
	"github.com/slotd/slotd/internal/text"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
	"github.com/slotd/slotd/pkg/client"
)

// Engine says how requests are read, and how refusals are written.
type Engine string

// The engines.
const (
	ClickHouse  Engine = "clickhouse"
	Loki        Engine = "loki"
	OpenObserve Engine = "openobserve"
	HTTP        Engine = "http"
)

// Settings says which settings ClickHouse is sent with each query.
type Settings string

// The choices of settings.
const (
	AllSettings      Settings = "all"      // the workload's, and the allowance
	WorkloadSettings Settings = "workload" // only the workload's
	NoSettings       Settings = "none"     // for users with readonly = 1, who may set none
)

// Config sets up a proxy. Only Client is needed.
type Config struct {
	Client *client.Client
	// Engine is HTTP if empty.
	Engine Engine
	// Headers names, by field, a header that sets it. The fields are workload, kind,
	// org, user, actor, stream and scan_bytes. A header here is the field's only
	// source, and "" gives it none. For HTTP they default to X-Slotd-Workload and so on.
	Headers map[string]string
	// Unqueued are paths that pass without a ticket, besides the engine's own. One that
	// ends in a slash stands for all below it.
	Unqueued []string
	// Timeout bounds the wait in the queue, as Query.Timeout does.
	Timeout time.Duration
	// Settings is AllSettings if empty.
	Settings Settings
	// ForwardWorkload sends ClickHouse the ticket's workload as a setting, for a server
	// that schedules workloads itself. Older servers refuse that setting.
	ForwardWorkload bool

	// Transport carries the requests of New. By default it is like
	// http.DefaultTransport, but without a proxy or added compression.
	Transport http.RoundTripper
	// Metrics gets slotd_proxy_requests_total, if set.
	Metrics prometheus.Registerer
	// Logger is slog.Default() if nil.
	Logger *slog.Logger
}

// dialect is what differs between engines.
type dialect interface {
	// exempt reports whether a request passes without a ticket, and unread.
	exempt(r *http.Request) bool
	// read describes a request by the start of its body, or returns nil if it passes.
	read(r *http.Request, body *prefix) (*client.Query, *apiv1.Error)
	// apply adds to an admitted request what the ticket says.
	apply(r *http.Request, body *prefix, t *client.Ticket)
	writeError(w http.ResponseWriter, status int, why *apiv1.Error)
}

func (c Config) dialect() (dialect, error) {
	switch cmp.Or(c.Engine, HTTP) {
	case ClickHouse:
		return clickHouse{cmp.Or(c.Settings, AllSettings), c.ForwardWorkload}, nil
	case Loki:
		return loki{}, nil
	case OpenObserve:
		return openObserve{}, nil
	case HTTP:
		return plain{}, nil
	}
	return nil, fmt.Errorf("there is no engine %q: use clickhouse, loki, openobserve or http", c.Engine)
}

func (c Config) check() error {
	errs := []error{setting.InRange("the timeout", c.Timeout, 0, apiv1.MaxTimeout)}
	if c.Client == nil {
		errs = append(errs, errors.New("the proxy needs a client of the leaders: set Config.Client"))
	}
	if !slices.Contains([]Settings{"", AllSettings, WorkloadSettings, NoSettings}, c.Settings) {
		errs = append(errs, fmt.Errorf("there are no settings %q: use all, workload or none", c.Settings))
	}
	if c.ForwardWorkload && c.Engine != ClickHouse {
		errs = append(errs, errors.New("only ClickHouse can be sent the workload: leave that out, or choose that engine"))
	}
	for field, header := range c.Headers {
		if _, known := fields[field]; !known {
			errs = append(errs, fmt.Errorf("no header can set %q; %s", field, text.Choices(field, slices.Sorted(maps.Keys(fields)))))
		} else if header != "" && !httpguts.ValidHeaderFieldName(header) {
			errs = append(errs, fmt.Errorf("%q cannot be the name of a header: use letters, digits and dashes", header))
		}
	}
	for _, path := range c.Unqueued {
		if !strings.HasPrefix(path, "/") {
			errs = append(errs, fmt.Errorf("the unqueued path %q must begin with a slash", path))
		}
	}
	return errors.Join(errs...)
}
