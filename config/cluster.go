package config

import (
	"net"
	"time"
)

// Cluster is how a node stands among others that share its database.
type Cluster struct {
	// Peer is the address to listen on for them, or empty for a node that is alone.
	Peer string
	// Advertise, if set, is the address that they dial.
	Advertise string
	// OwnershipTime is how long a silent node keeps what it owns.
	OwnershipTime time.Duration
}

func parseAdvertised(s string) (string, error) {
	if host, port, err := net.SplitHostPort(s); err != nil || host == "" || port == "0" || net.ParseIP(host).IsUnspecified() {
		return "", notA(s, "an address that other nodes can dial", "write HOST:PORT, such as 10.0.0.5:7473")
	}
	return parseListenAddress(s)
}

func parseOwnershipTime(s string) (time.Duration, error) {
	d, err := parseDuration(s)
	if usable(err) && (d < time.Second || d > 10*time.Minute) {
		err = notA(s, "a time from 1s to 10m", "leave it out for 15s")
	}
	return d, err
}
