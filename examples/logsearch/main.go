// Command logsearch is a small distributed search over log files, with slotd's leader
// and agent embedded as an engine of your own would embed them.
//
// All processes see one directory, as queriers see an object store. It has a folder
// for each stream. A coordinator (coordinator.go) admits a search and shares its files
// out among the ticket's nodes. Each querier (querier.go) scans its part (scan.go).
//
//	logsearch querier -dir logs -name q1 -listen 127.0.0.1:8081
//	logsearch coordinator -dir logs -listen 127.0.0.1:8080 -queriers q1=127.0.0.1:8081
//	curl '127.0.0.1:8080/search?org=acme&user=ana&stream=nginx&text=timeout'
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"net/http"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"github.com/slotd/slotd/leader"
	"github.com/slotd/slotd/querier"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx, os.Args[1:])
	if stop(); err != nil {
		fmt.Fprintln(os.Stderr, "logsearch:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context, args []string) error {
	if len(args) == 0 || args[0] != "querier" && args[0] != "coordinator" {
		return errors.New("use `logsearch querier` or `logsearch coordinator`; add -help for their flags")
	}
	flags := flag.NewFlagSet(args[0], flag.ExitOnError)
	etcd, name := flags.String("etcd", "127.0.0.1:2379", "etcd's endpoint"), flags.String("name", "", "this process's name (default the host's)")
	dir, listen := flags.String("dir", ".", "the directory of streams"), flags.String("listen", "127.0.0.1:8080", "the address of its HTTP API")
	queriers, admin := flags.String("queriers", "", "for a coordinator: NAME=HOST:PORT,…"), flags.String("http", "", "the address of slotd's own API and metrics")
	_ = flags.Parse(args[1:])
	logs, err := os.OpenRoot(*dir)
	if err != nil {
		return err
	}
	defer func() { _ = logs.Close() }()

	if args[0] == "querier" {
		agent, err := querier.Start(ctx, querier.Config{Etcd: []string{*etcd}, Name: *name, HTTP: *admin})
		if err != nil {
			return err
		}
		defer agent.Close()
		return serve(ctx, *listen, &scanner{agent, logs}, func(ctx context.Context) { agent.Drain(ctx) })
	}
	l, err := leader.Start(ctx, leader.Config{Etcd: []string{*etcd}, Name: *name, HTTP: *admin})
	if err != nil {
		return err
	}
	defer l.Close()
	c := &coordinator{l, logs, map[string]string{}}
	for pair := range strings.SplitSeq(*queriers, ",") {
		node, address, _ := strings.Cut(pair, "=")
		c.queriers[node] = "http://" + address
	}
	return serve(ctx, *listen, c, func(context.Context) {})
}

// serve goes on serving while it drains, since tickets that have been granted are
// still to send their parts.
func serve(ctx context.Context, address string, handler http.Handler, drain func(context.Context)) error {
	server, failed := &http.Server{Addr: address, Handler: handler, ReadHeaderTimeout: 10 * time.Second}, make(chan error, 1)
	go func() { failed <- server.ListenAndServe() }()
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
	}
	grace, cancel := context.WithTimeout(context.WithoutCancel(ctx), querier.DefaultGrace)
	defer cancel()
	drain(grace)
	return server.Shutdown(grace)
}
