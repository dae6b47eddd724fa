package config

import (
	"net"
	"strings"
	"time"
)

// Cluster holds this node's settings for running among other nodes that share its database.
type Cluster struct {
	// Peer is the address on which this node listens for the other nodes. It is empty if there is no cluster.
	Peer string
	// Advertise, if set, is the address that the other nodes dial to reach this one.
	Advertise string
	// OwnershipTime is how long a node keeps what it owns after it last renewed its ownership.
	OwnershipTime time.Duration
}

// parseAdvertised parses a HOST:PORT that other nodes can dial, so neither part may be unspecified.
func parseAdvertised(s string) (string, error) {
	if host, port, err := net.SplitHostPort(s); err != nil || host == "" || port == "0" || net.ParseIP(host).IsUnspecified() {
		return "", notA(s, "an address that other nodes can dial", "write HOST:PORT, such as 10.0.0.5:7473")
	}
	return parseListenAddress(s)
}

// parseOwnershipTime parses a duration from one second to ten minutes.
func parseOwnershipTime(s string) (time.Duration, error) {
	d, err := ParseDuration(s)
	if isUsable(err) && (d < time.Second || d > 10*time.Minute) {
		err = notA(s, "a time from 1s to 10m", "leave it out for 15s")
	}
	return d, err
}

// parseDatabase checks a PostgreSQL URL. Its errors never quote the URL, which may contain a password.
func parseDatabase(s string) (Secret, error) {
	scheme, rest, _ := strings.Cut(s, "://")
	if scheme != "postgres" && scheme != "postgresql" || rest == "" {
		return "", invalid("this is not a PostgreSQL URL", "write postgres://user:password@host:5432/name, or leave the setting out for SQLite")
	}
	// If the password contained one of these characters, part of it would be parsed as
	// the host or the database's name, which error messages do show.
	if at := strings.LastIndexByte(rest, '@'); at >= 0 && strings.ContainsAny(rest[:at], "@/?#") {
		return "", invalid("it is not clear where the URL's password ends", "in a password or a parameter, write @ as %40, / as %2F, ? as %3F and # as %23")
	}
	return Secret(s), nil
}
