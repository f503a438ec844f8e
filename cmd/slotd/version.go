package main

import (
	"cmp"
	"context"
	"fmt"
	"runtime"
	"runtime/debug"
	"strings"

	"github.com/spf13/cobra"
)

// version is set by make. Otherwise Go's own stamp from the repository holds.
var version string

type build struct {
	Version  string `json:"version"`
	Commit   string `json:"commit,omitempty"`
	Go       string `json:"go"`
	Platform string `json:"platform"`
}

func readBuild() build {
	b := build{Version: version, Go: runtime.Version(), Platform: runtime.GOOS + "/" + runtime.GOARCH}
	if info, ok := debug.ReadBuildInfo(); ok {
		b.Version = cmp.Or(version, strings.Trim(info.Main.Version, "()"))
		for _, s := range info.Settings {
			if s.Key == "vcs.revision" {
				b.Commit = s.Value
			}
		}
	}
	return b
}

func (b build) String() string {
	return fmt.Sprintf("%s (%s)", b.Version, strings.TrimPrefix(fmt.Sprintf("%.12s, %s, %s", b.Commit, b.Go, b.Platform), ", "))
}

func versionCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "version", Short: "Show this binary's version", Args: cobra.NoArgs}
	asJSON := defineJSON(cmd.Flags())
	cmd.RunE = action(func(context.Context, []string) error {
		if *asJSON {
			return printJSON(readBuild())
		}
		_, err := fmt.Println("slotd", readBuild())
		return err
	})
	return cmd
}
