package main

import (
	"os"

	"github.com/spf13/pflag"

	"github.com/slotd/slotd/internal/setting"
	"github.com/slotd/slotd/pkg/security"
)

// Secrets have no flags, which any user could read in a list of processes. They
// come from these variables, or from files.
const tokenVariable, secretVariable, etcdPasswordVariable = "SLOTD_TOKEN", "SLOTD_CLUSTER_SECRET", "SLOTD_ETCD_PASSWORD"

// bindTLS adds the flags --<prefix>-ca, -cert and -key. whose ends their help.
func bindTLS(flags *pflag.FlagSet, files *security.TLS, prefix, whose string) {
	bind(flags, &files.CAFile, prefix+"-ca", "FILE", "", setting.String, "the authorities to trust "+whose)
	bind(flags, &files.CertFile, prefix+"-cert", "FILE", "", setting.String, "the certificate to show "+whose)
	bind(flags, &files.KeyFile, prefix+"-key", "FILE", "", setting.String, "that certificate's key")
}

func bindServerName(flags *pflag.FlagSet, files *security.TLS, prefix string) {
	bind(flags, &files.ServerName, prefix+"-server-name", "NAME", "", setting.String, "the name to expect in servers' certificates (default the host dialled)")
}

func bindAccess(flags *pflag.FlagSet, cfg *security.Config) {
	bind(flags, &cfg.TokensFile, "tokens-file", "FILE", "", setting.String, "the API's tokens and their roles")
	bindSwitch(flags, &cfg.Insecure, "insecure", "allow listeners beyond loopback without credentials")
}

func bindSecurity(flags *pflag.FlagSet, cfg *security.Config) {
	cfg.ClusterSecret, cfg.EtcdPassword = os.Getenv(secretVariable), os.Getenv(etcdPasswordVariable)
	bindAccess(flags, cfg)
	bindTLS(flags, &cfg.TLS, "tls", "on all links but etcd's")
	bindServerName(flags, &cfg.TLS, "tls")
	bindSwitch(flags, &cfg.RequireClientCert, "tls-client-auth", "admit only API callers with a certificate from --tls-ca")
	bind(flags, &cfg.ClusterSecretFile, "cluster-secret-file", "FILE", "", setting.String, "what the cluster's processes know each other by (or "+secretVariable+")")
	bindTLS(flags, &cfg.EtcdTLS, "etcd", "on the link to etcd")
	bindServerName(flags, &cfg.EtcdTLS, "etcd")
	bind(flags, &cfg.EtcdUser, "etcd-user", "NAME", "", setting.String, "the user to log in to etcd as")
	bind(flags, &cfg.EtcdPasswordFile, "etcd-password-file", "FILE", "", setting.String, "that user's password (or "+etcdPasswordVariable+")")
	bind(flags, &cfg.MaxConnections, "max-connections", "N", "10000", setting.Int(1, setting.MaxCount), "the most connections that each listener keeps")
}
