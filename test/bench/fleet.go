package main

import (
	"context"
	"flag"
	"fmt"
	"os"
	"runtime"
	"strconv"

	"golang.org/x/sync/errgroup"

	"github.com/slotd/slotd/querier"
)

// A fleet is agents that share processes and have gossip off. Each still has its
// own listener, connection to etcd, lease and ledger.
const fleetCommand, fleetReady = "fleet", "fleet ready"

// fleet starts the agents of a cluster in ten processes.
func (r *rig) fleet(ctx context.Context, store *etcd, name string, agents int) (*cluster, error) {
	program, err := os.Executable()
	if err != nil {
		return nil, err
	}
	c, each := &cluster{name: name, etcd: store, limits: roomy, nodes: agents}, agents/nodes
	for first := 0; first < agents; first += each {
		process, err := r.start(ctx, fleetReady, program, fleetCommand, "-etcd", store.Listen, "-cluster", name,
			"-first", strconv.Itoa(first), "-agents", strconv.Itoa(each))
		if err != nil {
			return nil, err
		}
		c.agents = append(c.agents, process)
	}
	return c, nil
}

func serveFleet(ctx context.Context, args []string) error {
	flags := flag.NewFlagSet(fleetCommand, flag.ExitOnError)
	endpoint, name := flags.String("etcd", "", "HOST:PORT"), flags.String("cluster", "", "its name")
	first, agents := flags.Int("first", 0, "the number of the first agent"), flags.Int("agents", 1, "how many")
	_ = flags.Parse(args)
	runtime.GOMAXPROCS(1) // As `slotd agent` has it.
	var starting errgroup.Group
	starting.SetLimit(16)
	for i := range *agents {
		starting.Go(func() error {
			_, err := querier.Start(ctx, querier.Config{
				Etcd: []string{*endpoint}, Cluster: *name, Name: nodeName(*first + i), Gossip: "off",
				Sizing: querier.Sizing{CPUCores: 16, MemoryBytes: 64 << 30, Slots: roomy.node},
			})
			return err
		})
	}
	if err := starting.Wait(); err != nil {
		return err
	}
	fmt.Println(fleetReady)
	<-ctx.Done()
	return nil
}
