// Package uri reads the host and the path of a request, in each of the ways that an app might read them.
package uri

import (
	"net/netip"
	"strings"
)

// Scheme returns "https" if secure is set, and otherwise "http".
func Scheme(secure bool) string {
	if secure {
		return "https"
	}
	return "http"
}

// HostName returns a Host header as routes spell it: in lower case, without a port or a final dot.
func HostName(host string) string {
	name, _ := SplitHost(host)
	return strings.ToLower(strings.TrimSuffix(name, "."))
}

// SplitHost divides a Host header into its name and its port, which may be empty. An IPv6 address keeps its brackets.
func SplitHost(host string) (name, port string) {
	if colon := strings.LastIndexByte(host, ':'); colon > strings.LastIndexByte(host, ']') {
		return host[:colon], host[colon+1:]
	}
	return host, ""
}

// IsValidHost reports whether a Host header is empty, or is a name or an IP address with an
// optional port. net/http accepts much more than that, and in HTTP/2 it accepts anything.
func IsValidHost(host string) bool {
	name, port := SplitHost(host)
	if strings.TrimLeft(port, "0123456789") != "" {
		return false
	}
	if inner, bracketed := strings.CutPrefix(name, "["); bracketed {
		inner, closed := strings.CutSuffix(inner, "]")
		ip, err := netip.ParseAddr(inner)
		return closed && err == nil && ip.Is6() && ip.Zone() == ""
	}
	for i := range len(name) {
		c := name[i]
		endsLabel := c == '.' && i > 0 && name[i-1] != '.'
		if !endsLabel && !isAlphanumeric(c) && c != '-' && c != '_' {
			return false
		}
	}
	return true
}

func isAlphanumeric(c byte) bool {
	return 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z' || '0' <= c && c <= '9'
}
