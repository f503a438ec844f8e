package main

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/slotd/slotd/internal/certs"
	"github.com/slotd/slotd/internal/setting"
)

const certificateLife = 2 * 365 * 24 * time.Hour

func credentialsCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "credentials DIR", Short: "Make a cluster's certificates, secret and tokens", Args: needs("a DIR to write to", cobra.ExactArgs(1)),
		Long: `Make a new cluster's credentials in DIR, readable only by you:

  ca.crt, ca.key         an authority; only ca.crt is needed at run time
  slotd.crt, slotd.key   a certificate for the names slotd and localhost, 127.0.0.1,
                         and --hosts, valid for two years
  cluster.secret         for --cluster-secret-file
  tokens.yaml            for --tokens-file
  ROLE.token             a token for each of admin, client and read`,
	}
	hosts := define(cmd.Flags(), "hosts", "HOST,…", "", setting.List, "further names and addresses for the certificate")
	cmd.RunE = action(func(_ context.Context, args []string) error {
		files, err := newCredentials(*hosts)
		if err != nil {
			return err
		}
		names := slices.Sorted(maps.Keys(files))
		for _, name := range names {
			if _, err := os.Lstat(filepath.Join(args[0], name)); !errors.Is(err, fs.ErrNotExist) {
				return fmt.Errorf("%s exists, and a cluster may depend on it: choose an empty directory", filepath.Join(args[0], name))
			}
		}
		err = os.MkdirAll(args[0], 0o700)
		for _, name := range names {
			if err == nil {
				err = os.WriteFile(filepath.Join(args[0], name), files[name], 0o600)
			}
		}
		if err == nil {
			fmt.Printf("Wrote %s to %s.\n", count(len(files), "file"), args[0])
		}
		return err
	})
	return cmd
}

func newCredentials(hosts []string) (map[string][]byte, error) {
	ca, err := certs.NewAuthority(5 * certificateLife)
	if err != nil {
		return nil, err
	}
	pair, err := ca.Issue(certificateLife, append([]string{"slotd", "localhost", "127.0.0.1"}, hosts...)...)
	if err != nil {
		return nil, err
	}
	files := map[string][]byte{
		"ca.crt": ca.Cert, "ca.key": ca.Key, "slotd.crt": pair.Cert, "slotd.key": pair.Key, "cluster.secret": []byte(rand.Text() + rand.Text() + "\n"),
	}
	for _, role := range []string{"admin", "client", "read"} {
		token := rand.Text()
		files[role+".token"] = []byte(token + "\n")
		files["tokens.yaml"] = fmt.Appendf(files["tokens.yaml"], "- {name: %s, role: %[1]s, sha256: \"%x\"}\n", role, sha256.Sum256([]byte(token)))
	}
	return files, nil
}
