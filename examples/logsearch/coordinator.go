package main

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"os"
	"path"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/slotd/slotd/leader"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

type coordinator struct {
	leader *leader.Leader
	logs   *os.Root
	// queriers has each node's URL.
	queriers map[string]string
}

func (c *coordinator) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	params := r.URL.Query()
	files, size, err := c.filesOf(params.Get("stream"))
	if err != nil || params.Get("text") == "" {
		http.Error(w, "a search needs a text, and a stream that exists", http.StatusBadRequest)
		return
	}
	// The size decides whether it is a short query or a long one, and the stream its nodes.
	ticket, err := c.leader.Admit(r.Context(), leader.Query{
		Workload: params.Get("workload"), Org: params.Get("org"), User: params.Get("user"),
		Stream: params.Get("stream"), ScanBytes: size, Timeout: time.Minute,
	})
	if err != nil {
		http.Error(w, err.Error(), apiv1.AsError(err).HTTPStatus())
		return
	}
	defer ticket.Release()
	found, err := c.search(ticket, params.Get("text"), files)
	if err != nil {
		err = cmp.Or(context.Cause(ticket.Context()), err) // A lost or cancelled ticket says why.
		ticket.Fail(err)
		http.Error(w, err.Error(), http.StatusBadGateway)
		return
	}
	_ = json.NewEncoder(w).Encode(found) //nolint:errchkjson // A caller that has left needs no answer.
}

func (c *coordinator) filesOf(stream string) (files []string, size int64, _ error) {
	entries, err := fs.ReadDir(c.logs.FS(), stream)
	for _, entry := range entries {
		if info, err := entry.Info(); err == nil && info.Mode().IsRegular() {
			files, size = append(files, path.Join(stream, entry.Name())), size+info.Size()
		}
	}
	return files, size, err
}

// search runs under the ticket's context, which ends before its slots go to another.
func (c *coordinator) search(ticket *leader.Ticket, text string, files []string) (result, error) {
	nodes := ticket.Nodes()
	if len(nodes) == 0 {
		return result{}, errors.New("no querier is online")
	}
	results := make([]result, len(nodes))
	asking, ctx := errgroup.WithContext(ticket.Context())
	for i, node := range nodes {
		own := part{Ticket: ticket.ID(), Text: text, Files: files[i*len(files)/len(nodes) : (i+1)*len(files)/len(nodes)]}
		asking.Go(func() error { return c.ask(ctx, node.GetName(), own, &results[i]) })
	}
	err := asking.Wait()
	var all result
	for _, r := range results {
		all = result{all.Count + r.Count, append(all.Lines, r.Lines...), all.Truncated || r.Truncated}
	}
	slices.Sort(all.Lines)
	return all, err
}

func (c *coordinator) ask(ctx context.Context, node string, p part, into *result) error {
	if c.queriers[node] == "" {
		return fmt.Errorf("node %s is not among -queriers", node)
	}
	body, err := json.Marshal(p)
	if err != nil {
		return err
	}
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, c.queriers[node], bytes.NewReader(body))
	if err != nil {
		return err
	}
	reply, err := http.DefaultClient.Do(req)
	if err != nil {
		return err
	}
	defer reply.Body.Close()
	if reply.StatusCode != http.StatusOK {
		why, _ := io.ReadAll(reply.Body)
		return fmt.Errorf("node %s: %s", node, bytes.TrimSpace(why))
	}
	return json.NewDecoder(reply.Body).Decode(into)
}
