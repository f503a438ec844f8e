// Package certs turns PEM files into TLS settings, and follows them as they
// rotate. It also makes a cluster's first certificates.
package certs

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"os"
	"sync"

	"google.golang.org/grpc/credentials"

	"github.com/slotd/slotd/pkg/security"
)

// Source is a set of files. A nil Source stands for no TLS.
type Source struct {
	files security.TLS
	// OnError hears of files that cannot be used. The last good ones are, meanwhile.
	OnError func(error)

	mu      sync.Mutex
	content [3][]byte
	roots   *x509.CertPool // nil for the system's
	own     []tls.Certificate
	failure string
}

// Open reads the files for the first time.
func Open(files security.TLS) (*Source, error) {
	if (files.CertFile == "") != (files.KeyFile == "") {
		return nil, errors.New("a TLS certificate and its key go together: give both")
	}
	s := &Source{files: files, OnError: func(error) {}}
	return s, s.load()
}

// load compares contents and not times, which a swapped symbolic link may keep.
func (s *Source) load() (err error) {
	var content [3][]byte
	for i, name := range []string{s.files.CAFile, s.files.CertFile, s.files.KeyFile} {
		if name != "" {
			if content[i], err = os.ReadFile(name); err != nil {
				return fmt.Errorf("cannot read a TLS file: %w", err)
			}
		}
	}
	if s.content[0] != nil && bytes.Equal(bytes.Join(content[:], []byte{0}), bytes.Join(s.content[:], []byte{0})) {
		return nil
	}
	var roots *x509.CertPool
	if s.files.CAFile != "" {
		if roots = x509.NewCertPool(); !roots.AppendCertsFromPEM(content[0]) {
			return fmt.Errorf("%s has no certificate in PEM form", s.files.CAFile)
		}
	}
	var own []tls.Certificate
	if s.files.CertFile != "" {
		pair, err := tls.X509KeyPair(content[1], content[2])
		if err != nil {
			return fmt.Errorf("%s and %s are not a certificate and its key in PEM form: %w", s.files.CertFile, s.files.KeyFile, err)
		}
		own = append(own, pair)
	}
	s.content, s.roots, s.own = content, roots, own
	s.content[0] = append([]byte{}, content[0]...)
	return nil
}

func (s *Source) current() *tls.Config {
	s.mu.Lock()
	defer s.mu.Unlock()
	// A certificate and its key are not replaced in one step.
	if err := s.load(); err == nil {
		s.failure = ""
	} else if err.Error() != s.failure {
		s.failure = err.Error()
		s.OnError(err)
	}
	return &tls.Config{MinVersion: tls.VersionTLS12, Certificates: s.own, RootCAs: s.roots, ClientCAs: s.roots}
}

// Server returns a listener's settings. A client's certificate is checked if it
// has one; who must have one is decided for each call.
func (s *Source) Server(protocols ...string) *tls.Config {
	return &tls.Config{MinVersion: tls.VersionTLS12, NextProtos: protocols, GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) {
		config := s.current()
		config.NextProtos, config.ClientAuth = protocols, tls.VerifyClientCertIfGiven
		return config, nil
	}}
}

// Client returns the settings for one connection to HOST:PORT.
func (s *Source) Client(address string) *tls.Config {
	config := s.current()
	host, _, err := net.SplitHostPort(address)
	if err != nil {
		host = address
	}
	config.ServerName = cmp.Or(s.files.ServerName, host)
	return config
}

// Dialing returns gRPC credentials that take the files anew for each connection.
func (s *Source) Dialing() credentials.TransportCredentials {
	return dialing{credentials.NewTLS(nil), s}
}

type dialing struct {
	credentials.TransportCredentials
	source *Source
}

func (d dialing) ClientHandshake(ctx context.Context, authority string, conn net.Conn) (net.Conn, credentials.AuthInfo, error) {
	config := d.source.Client(authority)
	return credentials.NewTLS(config).ClientHandshake(ctx, net.JoinHostPort(config.ServerName, "0"), conn)
}

func (d dialing) Clone() credentials.TransportCredentials { return d }
