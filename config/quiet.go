package config

import (
	"encoding/hex"
	"fmt"
	"net/http"
	"slices"
	"strings"
)

// MaxFirstBytes is how many bytes at the start of a connection or a datagram are matched against a [QuietRule].
const MaxFirstBytes = 1024

// QuietRule describes quiet traffic, which neither wakes a service nor keeps it
// awake. The conditions are From, Paths, Methods, Agents and FirstBytes. The rule
// applies if every condition that is set has an item that matches.
type QuietRule struct {
	// Name identifies the rule. A route's rule replaces the server's rule of the same name.
	Name string
	// Off is set for a rule that matches nothing, and only disables the server's rule of the same name.
	Off bool

	// From lists the addresses of clients.
	From Ranges
	// Paths, Methods and Agents apply to HTTP requests. Each of Agents is a substring
	// of the User-Agent header, in lower case.
	Paths           []Pattern
	Methods, Agents []string
	// FirstBytes applies to the start of a TCP connection or a UDP datagram.
	FirstBytes []Pattern

	// Status, ContentType and Body are the response to a matching HTTP request while the service sleeps.
	Status            int
	ContentType, Body string
	// Reply is what a matching TCP or UDP client is sent while the service sleeps.
	Reply []byte
}

// Pattern is a wildcard pattern over bytes. It is a list of runs of bytes, and any
// number of bytes may come between two runs.
type Pattern [][]symbol

// symbol is one position in a run: a byte's value, or anyByte.
type symbol int16

const anyByte symbol = -1

// Matches reports whether the pattern matches all of s.
func (p Pattern) Matches(s string) bool {
	first, last := p[0], p[len(p)-1]
	if !startsWithRun(s, first) {
		return false
	}
	s = s[len(first):]
	if len(p) == 1 {
		return s == ""
	}
	for _, run := range p[1 : len(p)-1] {
		for ; !startsWithRun(s, run); s = s[1:] {
			if s == "" {
				return false
			}
		}
		s = s[len(run):]
	}
	return len(s) >= len(last) && startsWithRun(s[len(s)-len(last):], last)
}

// startsWithRun reports whether the first bytes of s match run.
func startsWithRun(s string, run []symbol) bool {
	if len(s) < len(run) {
		return false
	}
	for i, want := range run {
		if want != anyByte && want != symbol(s[i]) {
			return false
		}
	}
	return true
}

// glob returns the pattern in which each * of s matches any number of bytes, and every other byte matches itself.
func glob(s string) (p Pattern) {
	for text := range strings.SplitSeq(s, "*") {
		run := make([]symbol, len(text))
		for i := range run {
			run[i] = symbol(text[i])
		}
		p = append(p, run)
	}
	return p
}

// parsePathPattern parses a pattern for a URL's path, which begins with / or *.
func parsePathPattern(s string) (Pattern, error) {
	if !strings.HasPrefix(s, "*") {
		if _, err := parsePath(s); err != nil {
			return nil, err
		}
	}
	return glob(s), nil
}

// parseBytePattern parses pairs of hex digits, with ?? for any byte and * for any
// number of bytes. The pattern describes a prefix, so anything may follow it.
func parseBytePattern(s string) (p Pattern, err error) {
	for text := range strings.SplitSeq(strings.Join(strings.Fields(s), "")+"*", "*") {
		var run []symbol
		for pair := range slices.Chunk([]byte(text), 2) {
			switch b, err := hex.DecodeString(string(pair)); {
			case string(pair) == "??":
				run = append(run, anyByte)
			case err != nil:
				return nil, notA(s, "a pattern of bytes", `write pairs of hex digits, with ?? for any byte and * for any number, such as "fe 01"`)
			default:
				run = append(run, symbol(b[0]))
			}
		}
		p = append(p, run)
	}
	return p, nil
}

// parseHex parses pairs of hex digits, with optional spaces, into bytes.
func parseHex(s string) ([]byte, error) {
	b, err := hex.DecodeString(strings.Join(strings.Fields(s), ""))
	if err != nil {
		return nil, notA(s, "a row of bytes", `write pairs of hex digits, such as "ff 00"`)
	}
	return b, nil
}

// defaultQuiet returns the quiet rules that every route has unless they are replaced.
func defaultQuiet() []QuietRule {
	reading := []string{http.MethodGet, http.MethodHead}
	return []QuietRule{
		// A 404 would tell crawlers that they may go everywhere.
		{Name: "robots", Paths: []Pattern{glob("/robots.txt")}, Methods: reading, Status: http.StatusServiceUnavailable},
		{Name: "icons", Paths: []Pattern{glob("/favicon.*"), glob("/favicon-*.png"), glob("/apple-touch-icon*.png")}, Methods: reading, Status: http.StatusNotFound},
	}
}

// quietReader returns a reader of quiet rules by name. It updates a rule that is already in into, since
// labels set a rule's settings one at a time. A boolean in place of the settings turns the rule on or off.
func (d *decoder) quietReader(into *[]QuietRule) reader {
	return d.entries(strings.ToLower, func(n *node) error {
		name := strings.ToLower(n.key)
		i := slices.IndexFunc(*into, func(r QuietRule) bool { return r.Name == name })
		if i < 0 {
			i = len(*into)
			*into = append(*into, QuietRule{Name: name, Status: http.StatusOK})
		}
		rule := &(*into)[i]
		if on, err := parseBool(strings.TrimSpace(n.text)); err == nil {
			rule.Off = !on
			return nil
		}
		lower := func(s string) (string, error) { return strings.ToLower(s), nil }
		upper := func(s string) (string, error) { return strings.ToUpper(s), nil }
		return d.section(fields{
			"from":         rule.From.reader(),
			"path":         values(&rule.Paths, parsePathPattern),
			"method":       values(&rule.Methods, upper),
			"user_agent":   phrases(&rule.Agents, lower),
			"first_bytes":  phrases(&rule.FirstBytes, parseBytePattern),
			"status":       value(&rule.Status, between(200, 599)),
			"content_type": value(&rule.ContentType, parseHeaderValue),
			"body":         value(&rule.Body, parseText),
			"reply":        value(&rule.Reply, parseHex),
		})(n)
	})
}

// ForHTTP reports whether the rule has a condition that only an HTTP request can meet.
func (r *QuietRule) ForHTTP() bool { return len(r.Paths)+len(r.Methods)+len(r.Agents) > 0 }

// checkQuiet returns an error for the first rule that has an empty condition, no condition, or
// conditions for both HTTP and TCP or UDP. It skips rules that are off.
func checkQuiet(rules []QuietRule) error {
	for _, r := range rules {
		switch {
		case r.Off:
		case leftEmpty(r.From) || leftEmpty(r.Paths) || leftEmpty(r.Methods) || leftEmpty(r.Agents) || leftEmpty(r.FirstBytes):
			return invalid(fmt.Sprintf("the quiet rule %q has a condition that is empty", r.Name), "fill it in, or remove it")
		case !r.ForHTTP() && len(r.From)+len(r.FirstBytes) == 0:
			return invalid(fmt.Sprintf("the quiet rule %q has no condition, so nothing could wake the service", r.Name), "give it a path, method, user_agent, from or first_bytes")
		case r.ForHTTP() && len(r.FirstBytes) > 0:
			return invalid(fmt.Sprintf("the quiet rule %q has conditions for HTTP beside first_bytes, which is for TCP and UDP", r.Name), "make two rules of it")
		}
	}
	return nil
}
