package config

import (
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"dormouse/internal/spelling"
)

func parseText(s string) (string, error) { return s, nil }

func parseBool(s string) (bool, error) {
	switch strings.ToLower(s) {
	case "true", "t", "yes", "on", "1":
		return true, nil
	case "false", "f", "no", "off", "0":
		return false, nil
	}
	return false, notA(s, "true or false", "write one of the two")
}

// parseNegatedBool parses a boolean and returns its negation. It is for a setting
// that is on by default, and is stored in a field such as NoRedirect.
func parseNegatedBool(s string) (bool, error) {
	on, err := parseBool(s)
	return !on, err
}

// between returns a parser of a whole number from low to high, inclusive.
func between(low, high int) func(string) (int, error) {
	return func(s string) (int, error) {
		n, err := strconv.Atoi(s)
		if err != nil || n < low || n > high {
			return 0, notA(s, "a number in range", fmt.Sprintf("write a whole number from %d to %d", low, high))
		}
		return n, nil
	}
}

// oneOf returns a parser that accepts one of choices, ignoring case, hyphens and underscores.
// Its error says that the text is not what, and suggests the nearest choice.
func oneOf[T ~string](what string, choices ...T) func(string) (T, error) {
	return func(s string) (T, error) {
		var names []string
		for _, choice := range choices {
			if spelling.Equal(string(choice), s) {
				return choice, nil
			}
			names = append(names, string(choice))
		}
		return "", notA(s, what, spelling.Suggest(s, names, "write one of "+strings.Join(names, ", ")))
	}
}

// parsePortNumber parses a port from 1 to 65535.
func parsePortNumber(s string) (uint16, error) {
	n, err := strconv.ParseUint(strings.TrimSpace(s), 10, 16)
	if err != nil || n == 0 {
		return 0, notA(s, "a port", "write a number from 1 to 65535")
	}
	return uint16(n), nil
}

// parseIP parses an IP address, which may be in brackets. It returns an IPv4-mapped address as IPv4.
func parseIP(s string) (netip.Addr, error) {
	ip, err := netip.ParseAddr(strings.Trim(s, "[]"))
	if err != nil {
		return ip, notA(s, "an IP address", "write one such as 127.0.0.1")
	}
	return ip.Unmap(), nil
}

// parsePrefix parses a CIDR range, or a single IP address as a range of one.
func parsePrefix(s string) (netip.Prefix, error) {
	if ip, err := parseIP(s); err == nil {
		return netip.PrefixFrom(ip, ip.BitLen()), nil
	}
	prefix, err := netip.ParsePrefix(s)
	if err != nil {
		return prefix, notA(s, "an address or a CIDR range", "write one such as 192.0.2.7 or 10.0.0.0/8")
	}
	// Clients' IPv4 addresses are compared in their unmapped form, so ranges have to be unmapped too.
	if mappedBits := 96; prefix.Addr().Is4In6() && prefix.Bits() >= mappedBits {
		prefix = netip.PrefixFrom(prefix.Addr().Unmap(), prefix.Bits()-mappedBits)
	}
	return prefix.Masked(), nil
}

// parsePath checks that s begins with a slash, and has no spaces or control characters.
func parsePath(s string) (string, error) {
	if !strings.HasPrefix(s, "/") || strings.ContainsFunc(s, func(r rune) bool { return r <= ' ' }) {
		return "", notA(s, "a path", "begin it with a slash and leave out spaces, as in /health")
	}
	return s, nil
}

// parseHost checks a DNS name, and returns it in lower case and without a trailing
// dot, as requests are matched against it.
func parseHost(s string) (string, error) {
	if strings.HasPrefix(s, "*.") {
		return "", notA(s, "a host name", "dormouse does not offer wildcards; list each name")
	}
	host := strings.TrimSuffix(strings.ToLower(s), ".")
	for part := range strings.SplitSeq(host, ".") {
		if part == "" || strings.Trim(part, "abcdefghijklmnopqrstuvwxyz0123456789-_") != "" {
			return "", notA(s, "a host name", "use letters, digits, hyphens and dots only, with no scheme or port")
		}
	}
	return host, nil
}

func parseHostOrIP(s string) (string, error) {
	if ip, err := parseIP(s); err == nil {
		return ip.String(), nil
	}
	return parseHost(s)
}

// parseListenAddress parses HOST:PORT, :PORT or a port alone. Port 0 means any free port.
func parseListenAddress(s string) (string, error) {
	address := s
	if !strings.Contains(s, ":") {
		address = ":" + s
	}
	host, port, err := net.SplitHostPort(address)
	if err == nil && host != "" {
		_, err = parseHostOrIP(host)
	}
	if err == nil {
		_, err = strconv.ParseUint(port, 10, 16)
	}
	if err != nil {
		return "", notA(s, "an address to listen on", "write one such as :8080 or 127.0.0.1:8080")
	}
	return address, nil
}

// resolvePath makes the path of a local file absolute. A relative path starts
// from d.dir, and "~/" stands for the user's home directory.
func (d *decoder) resolvePath(s string) (string, error) {
	if s == "" {
		return "", invalid("the path is empty", "name one, or leave the setting out")
	}
	if rest, ok := strings.CutPrefix(s, "~/"); ok {
		home, err := os.UserHomeDir()
		return filepath.Join(home, rest), err
	}
	if !filepath.IsAbs(s) {
		s = filepath.Join(d.dir, s)
	}
	return filepath.Abs(s)
}

// parseURL parses an http or https URL. Its error does not quote s, since any part of a URL may be a secret.
func parseURL(s string) (*url.URL, error) {
	u, err := url.Parse(s)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" {
		return nil, invalid("this is not a web address", "write one that begins with https:// or http://")
	}
	return u, nil
}
