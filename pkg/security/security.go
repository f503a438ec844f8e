// Package security has the settings that keep strangers out of a leader or an
// agent. The zero value has no credentials, and is allowed on loopback only.
//
// It imports nothing.
package security

// Config is shared by leader.Config and querier.Config.
type Config struct {
	// TLS puts every link of the process under TLS, and those between the
	// cluster's processes under mutual TLS. It needs all three files.
	TLS TLS
	// RequireClientCert admits only API callers with a certificate from TLS.CAFile.
	// Without TokensFile, each of them is an admin.
	RequireClientCert bool

	// ClusterSecret, or the content of ClusterSecretFile, is what the cluster's
	// processes prove themselves to each other with, and encrypt gossip with. With
	// one secret a line, the first is sent and all are accepted.
	ClusterSecret, ClusterSecretFile string
	// TokensFile lists the API's tokens and their roles, in YAML. It is read again
	// when it changes. It needs a cluster secret.
	TokensFile string

	// EtcdTLS is on if it has a CAFile, or an endpoint begins with https://.
	EtcdTLS                                  TLS
	EtcdUser, EtcdPassword, EtcdPasswordFile string

	// MaxConnections bounds the connections of each listener: 10,000 if 0, and less if
	// the limit on open files requires it. Calls that wait may take three quarters.
	MaxConnections int
	// Insecure allows listeners beyond loopback without credentials.
	Insecure bool
}

// TLS names PEM files. They are read again for each new connection, so they can
// be replaced while the process runs.
type TLS struct {
	// CAFile has the authorities to trust. For a client it may be empty, to trust
	// the system's.
	CAFile            string
	CertFile, KeyFile string
	// ServerName is the name to expect in servers' certificates, in place of the
	// host that was dialled. One certificate can then serve all, at any address.
	ServerName string
}
