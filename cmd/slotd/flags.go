package main

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/slotd/slotd/internal/process"
	"github.com/slotd/slotd/internal/setting"
	"github.com/slotd/slotd/internal/store"
	"github.com/slotd/slotd/internal/text"
	"github.com/slotd/slotd/internal/transport"
	"github.com/slotd/slotd/pkg/security"
)

// value is a flag that is read as people type it.
type value[T any] struct {
	target      *T
	typed, kind string
	parse       setting.Parser[T]
}

func (v *value[T]) String() string { return v.typed }
func (v *value[T]) Type() string   { return v.kind }

func (v *value[T]) Set(typed string) error {
	parsed, err := v.parse(typed)
	if err == nil {
		*v.target, v.typed = parsed, typed
	}
	return err
}

// bind adds a flag that sets target. fallback is its default as one would type
// it, or empty for the zero value.
func bind[T any](flags *pflag.FlagSet, target *T, name, kind, fallback string, parse setting.Parser[T], help string) {
	v := &value[T]{target: target, kind: kind, parse: parse}
	if fallback != "" {
		if err := v.Set(fallback); err != nil {
			panic(setting.Wrong("the default of --"+name, fallback, err))
		}
	}
	flags.Var(v, name, help)
}

// define is bind with a variable of its own.
func define[T any](flags *pflag.FlagSet, name, kind, fallback string, parse setting.Parser[T], help string) *T {
	target := new(T)
	bind(flags, target, name, kind, fallback, parse, help)
	return target
}

func bindSwitch(flags *pflag.FlagSet, on *bool, name, help string) {
	bind(flags, on, name, "bool", "", setting.Bool, help)
	flags.Lookup(name).NoOptDefVal = "true"
}

func defineSwitch(flags *pflag.FlagSet, name, help string) *bool {
	on := new(bool)
	bindSwitch(flags, on, name, help)
	return on
}

func defineJSON(flags *pflag.FlagSet) *bool {
	return defineSwitch(flags, "json", "write the report as JSON")
}

func variableOf(flag *pflag.Flag) string {
	return "SLOTD_" + strings.ToUpper(strings.ReplaceAll(flag.Name, "-", "_"))
}

// applyEnvironment sets the flags that were not given from their variables.
func applyEnvironment(flags *pflag.FlagSet) error {
	env := setting.NewEnv(os.Environ())
	var errs []error
	flags.VisitAll(func(flag *pflag.Flag) {
		typed, isSet := env.Lookup(variableOf(flag))
		if !isSet || flag.Changed || flag.Name == "help" {
			return
		}
		if err := flag.Value.Set(typed); err != nil {
			errs = append(errs, setting.Wrong(variableOf(flag), typed, err))
		}
		flag.Changed = true
	})
	return errors.Join(errs...)
}

// variablesOf returns the variables of a command and of all below it.
func variablesOf(cmd *cobra.Command) []string {
	// Kubernetes sets the first for a service called slotd, and `run` the second.
	names := []string{"SLOTD_PORT", "SLOTD_TICKET", tokenVariable, secretVariable, etcdPasswordVariable}
	cmd.LocalFlags().VisitAll(func(flag *pflag.Flag) { names = append(names, variableOf(flag)) })
	for _, child := range cmd.Commands() {
		names = append(names, variablesOf(child)...)
	}
	return names
}

func parseName(typed string) (string, error) {
	name := setting.Clean(typed)
	return name, text.CheckName("the name", name)
}

func parseAddress(typed string) (string, error) {
	address := setting.Clean(typed)
	return address, transport.CheckAddress(address)
}

func parseAddressOrOff(typed string) (string, error) {
	if strings.EqualFold(setting.Clean(typed), process.Off) {
		return process.Off, nil
	}
	address, err := parseAddress(typed)
	if err != nil {
		return "", fmt.Errorf("%w; or use off", err)
	}
	return address, nil
}

func parseEndpoints(typed string) ([]string, error) {
	endpoints, err := setting.List(typed)
	for _, endpoint := range endpoints {
		err = errors.Join(err, store.CheckEndpoint(endpoint))
	}
	return endpoints, err
}

func parseMemory(typed string) (int64, error) {
	size, err := setting.Bytes(typed)
	if err != nil || size < 1<<20 || size > 1<<62 {
		return 0, errors.New("use a size of at least 1MiB, with its unit, such as 64GiB or 500MB")
	}
	return size, nil
}

// member has the flags that a leader and an agent share.
type member struct {
	etcd                                           []string
	cluster, name, listen, http, gossip, advertise string
	security                                       security.Config
}

func (m *member) bind(flags *pflag.FlagSet, defaultHTTP, httpHelp string) {
	bindSecurity(flags, &m.security)
	bind(flags, &m.etcd, "etcd", "HOST:PORT,…", process.DefaultEtcd, parseEndpoints, "etcd's endpoints")
	bind(flags, &m.cluster, "cluster", "NAME", process.DefaultCluster, parseName, "the cluster to join; clusters can share an etcd")
	bind(flags, &m.name, "name", "NAME", "", parseName, "this process's name in the cluster (default the host's name)")
	bind(flags, &m.listen, "listen", "HOST:PORT", transport.FreeLoopback, parseAddress, "the gRPC address; port 0 picks a free one")
	bind(flags, &m.http, "http", "HOST:PORT", defaultHTTP, parseAddressOrOff, httpHelp+", or off")
	bind(flags, &m.gossip, "gossip", "HOST:PORT", "", parseAddressOrOff, "the gossip address, TCP and UDP, or off (default a free port beside --listen)")
	bind(flags, &m.advertise, "advertise", "HOST[:PORT]", "", setting.String, "where others reach --listen (default its own address)")
}

func parseWait(typed string) (time.Duration, error) {
	d, err := setting.Duration(typed)
	if err != nil || d == 0 {
		return 0, errors.New("use a duration above 0, such as 500ms, 1.5s or 2m")
	}
	return d, nil
}

func parseDirectory(typed string) (string, error) {
	dir := setting.Clean(typed)
	if info, err := os.Stat(dir); err != nil || !info.IsDir() {
		return "", errors.New("use a directory that exists")
	}
	return dir, nil
}

// needs says what is missing when a command gets no argument.
func needs(what string, otherwise cobra.PositionalArgs) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if len(args) == 0 {
			return fmt.Errorf("%s needs %s", cmd.Name(), what)
		}
		return otherwise(cmd, args)
	}
}

// openInput opens a file, or for "-" standard input.
func openInput(path string) (*os.File, error) {
	if path == "-" {
		return os.Stdin, nil
	}
	return os.Open(path)
}
