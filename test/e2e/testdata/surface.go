// The compatibility tests add this file to cmd/slotd of each tree that they
// compare, so it may use only what every release has.

package main

import (
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/slotd/slotd/internal/setting"
)

func init() {
	switch strings.Join(os.Args[1:], " ") {
	case "surface commands":
		surfaceOfCommand(newRoot())
	case "surface variables":
		fmt.Println(strings.Join(setting.PresetNames(), "\n"))
	default:
		return
	}
	os.Exit(0)
}

// surfaceOfCommand prints one fact a line about cmd and all below it.
func surfaceOfCommand(cmd *cobra.Command) {
	path := cmd.CommandPath()
	fmt.Printf("%s is a command\n", path)
	for _, alias := range cmd.Aliases {
		fmt.Printf("%s has the alias %s\n", path, alias)
	}
	for count := range 4 {
		if cmd.ValidateArgs(strings.Fields(strings.Repeat("x ", count))) == nil {
			fmt.Printf("%s takes %d arguments\n", path, count)
		}
	}
	cmd.InitDefaultHelpFlag()
	cmd.InitDefaultVersionFlag()
	cmd.InheritedFlags() // It merges them into Flags.
	cmd.Flags().VisitAll(func(flag *pflag.Flag) {
		fmt.Printf("%s --%s takes %s\n", path, flag.Name, flag.Value.Type())
		fmt.Printf("%s --%s has the default %q\n", path, flag.Name, flag.DefValue)
		if flag.Shorthand != "" {
			fmt.Printf("%s --%s has the shorthand -%s\n", path, flag.Name, flag.Shorthand)
		}
		if flag.NoOptDefVal != "" {
			fmt.Printf("%s --%s alone means %s\n", path, flag.Name, flag.NoOptDefVal)
		}
	})
	surfaceOfFlagVariables(strings.Fields(path)[1:])
	for _, child := range cmd.Commands() {
		surfaceOfCommand(child)
	}
}

// surfaceOfFlagVariables gives each flag its documented variable, runs the command
// without its body, and prints the variables that reached their flags.
func surfaceOfFlagVariables(args []string) {
	root := newRoot()
	cmd, _, err := root.Find(args)
	if err != nil {
		panic(err)
	}
	cmd.Args = cobra.ArbitraryArgs
	cmd.RunE = func(*cobra.Command, []string) error { return nil }
	cmd.InheritedFlags()
	os.Clearenv()
	cmd.Flags().VisitAll(func(flag *pflag.Flag) {
		name := "SLOTD_" + strings.ToUpper(strings.ReplaceAll(flag.Name, "-", "_"))
		_ = os.Setenv(name, name)
		flag.Value = surfaceSpy{flag.Value, cmd.CommandPath() + " --" + flag.Name}
	})
	root.SetArgs(append([]string{}, args...)) // For nil, cobra would take the process's own.
	if err := root.Execute(); err != nil {
		panic(err)
	}
}

// surfaceSpy prints what a flag is set to, and does not set it.
type surfaceSpy struct {
	pflag.Value
	flag string
}

func (s surfaceSpy) Set(variable string) error {
	_, err := fmt.Printf("%s is set by %s\n", s.flag, variable)
	return err
}
