package transport

import (
	"context"
	"errors"
	"fmt"
	"net"
	"strconv"
	"strings"
	"syscall"

	"github.com/hashicorp/go-sockaddr"
)

// FreeLoopback is where a listener goes that has been given no address.
const FreeLoopback = "127.0.0.1:0"

// CheckAddress refuses what is not HOST:PORT.
func CheckAddress(address string) error {
	_, port, err := net.SplitHostPort(address)
	if err == nil {
		_, err = strconv.ParseUint(port, 10, 16)
	}
	if err != nil {
		return errors.New("use HOST:PORT with a port from 0 to 65535, such as 127.0.0.1:7070; port 0 picks a free one")
	}
	return nil
}

// Listen opens a listener, and words a failure for people. purpose names the
// setting that gave the address.
func Listen(ctx context.Context, network Network, purpose, address string) (net.Listener, error) {
	if err := CheckAddress(address); err != nil {
		return nil, fmt.Errorf("the %s address %q is not allowed: %w", purpose, address, err)
	}
	l, err := network.Listen(ctx, address)
	if errors.Is(err, syscall.EADDRINUSE) {
		return nil, fmt.Errorf("the %s address %s is already in use: stop what listens there, or choose another (port 0 picks a free one)",
			purpose, address)
	} else if err != nil {
		return nil, fmt.Errorf("cannot listen on the %s address: %w", purpose, err)
	}
	return l, nil
}

// AdvertisedHost returns the host under which others reach a listener: that of
// advertise, which may be HOST or HOST:PORT, or else the one listened on. For a
// listener on all interfaces it is the machine's private address.
func AdvertisedHost(listening, advertise string) (string, error) {
	if advertise == "" {
		advertise = listening
	}
	host, _, err := net.SplitHostPort(advertise)
	if err != nil {
		host = strings.Trim(advertise, "[]")
	}
	if strings.ContainsAny(host, "/ ") || strings.Contains(host, ":") && net.ParseIP(host) == nil {
		return "", fmt.Errorf("the advertise address %q is not allowed: use HOST or HOST:PORT", advertise)
	}
	if host != "" && !net.ParseIP(host).IsUnspecified() {
		return host, nil
	}
	if host, _ = sockaddr.GetPrivateIP(); host == "" {
		return "", fmt.Errorf("%s is no address that others could dial, and this machine has no private one: set the advertise address", advertise)
	}
	return host, nil
}

// Advertised returns the HOST:PORT under which others reach a listener.
func Advertised(listening, advertise string) (string, error) {
	host, err := AdvertisedHost(listening, advertise)
	if err != nil {
		return "", err
	}
	_, port, _ := net.SplitHostPort(listening)
	if _, given, err := net.SplitHostPort(advertise); err == nil && given != "0" {
		if err := CheckAddress(advertise); err != nil {
			return "", fmt.Errorf("the advertise address %q is not allowed: %w", advertise, err)
		}
		port = given
	}
	return net.JoinHostPort(host, port), nil
}

// IsLoopback reports whether HOST:PORT is reachable from this machine only.
func IsLoopback(address string) bool {
	host, _, _ := net.SplitHostPort(address)
	return host == "localhost" || net.ParseIP(host).IsLoopback()
}
