package proxy

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/url"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/slotd/slotd/hashring"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

const (
	// downFor is how long an upstream that took no connection is tried last.
	downFor = 2 * time.Second
	// maxTries bounds the upstreams that one request tries to connect to.
	maxTries = 3
)

// The parts of an upstream that stand for a node's name, and its agent's host.
const nodeMark, hostMark = "{node}", "{host}"

// upstreams is the engine's servers, and how busy each is.
type upstreams struct {
	byNode   map[string]*url.URL
	unnamed  []*url.URL
	template string

	mu   sync.Mutex
	turn int
	// These are by host, and have no entry for one that is idle and up.
	inFlight  map[string]int
	downUntil map[string]time.Time
}

func newUpstreams(given []string) (*upstreams, error) {
	u := &upstreams{byNode: map[string]*url.URL{}, inFlight: map[string]int{}, downUntil: map[string]time.Time{}}
	for _, spec := range given {
		node, address, named := strings.Cut(spec, "=")
		if !named || strings.ContainsAny(node, ":/") {
			node, address = "", spec
		}
		target, err := parseUpstream(fill(address, "node", "host"))
		switch templated := fill(address, "", "") != address; {
		case err != nil:
			return nil, err
		case templated && (node != "" || u.template != ""):
			return nil, fmt.Errorf("only one upstream, without a node's name, may have %s or %s", nodeMark, hostMark)
		case templated:
			u.template = address
		case node == "":
			u.unnamed = append(u.unnamed, target)
		case u.byNode[node] != nil:
			return nil, fmt.Errorf("node %q has two upstreams: keep one", node)
		default:
			u.byNode[node] = target
		}
	}
	if len(given) == 0 {
		return nil, errors.New("the proxy needs an upstream, such as http://127.0.0.1:8123")
	}
	return u, nil
}

func fill(template, node, host string) string {
	return strings.NewReplacer(nodeMark, node, hostMark, host).Replace(template)
}

func parseUpstream(address string) (*url.URL, error) {
	if strings.Contains(address, "@") {
		return nil, errors.New("an upstream must not have a password in it: callers send their own")
	}
	if !strings.Contains(address, "://") {
		address = "http://" + address
	}
	target, err := url.Parse(address)
	if err != nil || target.Hostname() == "" || target.Scheme != "http" && target.Scheme != "https" || target.RawQuery != "" {
		return nil, fmt.Errorf("the upstream %q is not allowed: use http://HOST:PORT or NODE=http://HOST:PORT, or https; HOST may have {node} or {host} in it", address)
	}
	return target, nil
}

// of returns a node's upstream: the one that names it, the template's, or the only
// one on a host of its name or its agent's.
func (u *upstreams) of(node *apiv1.TicketNode) *url.URL {
	if target := u.byNode[node.GetName()]; target != nil {
		return target
	}
	host, _, _ := net.SplitHostPort(node.GetAddress())
	if u.template != "" {
		target, _ := parseUpstream(fill(u.template, node.GetName(), strings.TrimSuffix(net.JoinHostPort(host, ""), ":")))
		return target
	}
	matches := slices.DeleteFunc(slices.Clone(u.unnamed), func(target *url.URL) bool {
		label, _, _ := strings.Cut(target.Hostname(), ".")
		return !slices.Contains([]string{host, node.GetName()}, target.Hostname()) && label != node.GetName()
	})
	if len(matches) == 1 {
		return matches[0]
	}
	return nil
}

// choose returns the upstreams to try, the least busy first. They are those of the
// nodes, or else any that is no node's own; for no nodes, all. matched is false if
// there are nodes, and none has an upstream. A session keeps to one, however busy.
func (u *upstreams) choose(nodes []*apiv1.TicketNode, session string) (targets []*url.URL, matched bool) {
	for _, node := range nodes {
		if target := u.of(node); target != nil {
			targets = append(targets, target)
		}
	}
	// Among equals, a query with slots goes to its first node, which is its key's own.
	ordered := len(targets) > 0 && nodes[0].GetSlots() > 0
	if matched = len(targets) > 0 || len(nodes) == 0; len(targets) == 0 {
		targets = slices.Clone(u.unnamed)
	}
	if len(nodes) == 0 {
		targets = u.listed()
	}
	u.mu.Lock()
	defer u.mu.Unlock()
	if !ordered && len(targets) > 0 {
		u.turn++
		targets = slices.Concat(targets[u.turn%len(targets):], targets[:u.turn%len(targets)])
	}
	now := time.Now()
	maps.DeleteFunc(u.downUntil, func(_ string, until time.Time) bool { return !now.Before(until) })
	slices.SortStableFunc(targets, func(a, b *url.URL) int {
		preference := cmp.Compare(u.inFlight[a.Host], u.inFlight[b.Host])
		if session != "" {
			preference = cmp.Compare(hashring.Key(session, a.Host), hashring.Key(session, b.Host))
		}
		return cmp.Or(u.downUntil[a.Host].Compare(u.downUntil[b.Host]), preference)
	})
	return targets[:min(len(targets), maxTries)], matched
}

// listed returns all but those of the template.
func (u *upstreams) listed() []*url.URL {
	targets := slices.Clone(u.unnamed)
	for _, node := range slices.Sorted(maps.Keys(u.byNode)) {
		targets = append(targets, u.byNode[node])
	}
	return targets
}

// use counts a request at the upstream, until done is called.
func (u *upstreams) use(target *url.URL) (done func()) {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.inFlight[target.Host]++
	return func() {
		u.mu.Lock()
		defer u.mu.Unlock()
		if u.inFlight[target.Host]--; u.inFlight[target.Host] == 0 {
			delete(u.inFlight, target.Host)
		}
	}
}

func (u *upstreams) markDown(target *url.URL) {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.downUntil[target.Host] = time.Now().Add(downFor)
}
