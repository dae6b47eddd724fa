package config

import (
	"encoding/hex"
	"fmt"
	"net/http"
	"slices"
	"strings"
)

// MaxFirstBytes is how much of a connection or a datagram a [QuietRule] sees.
const MaxFirstBytes = 1024

// QuietRule marks traffic that neither wakes a service nor keeps it awake. It
// applies if each of its conditions that is set has an item that matches.
type QuietRule struct {
	// Name lets a route's rule replace one of the server's.
	Name string
	// Off is a rule that does only that.
	Off bool

	From Ranges
	// Paths, Methods and Agents are for HTTP. An agent is a part of the User-Agent, in lower case.
	Paths           []Pattern
	Methods, Agents []string
	// FirstBytes are for TCP and UDP.
	FirstBytes []Pattern

	// Status, ContentType and Body are the answer while the service sleeps. TCP and UDP get Reply.
	Status            int
	ContentType, Body string
	Reply             []byte
}

// Pattern matches bytes. Between any two of its runs, anything may stand.
type Pattern [][]symbol

// symbol is a byte, or anyByte.
type symbol int16

const anyByte symbol = -1

// Matches reports whether the pattern describes all of s.
func (p Pattern) Matches(s string) bool {
	first, last := p[0], p[len(p)-1]
	if !begins(s, first) {
		return false
	}
	if s = s[len(first):]; len(p) == 1 {
		return s == ""
	}
	for _, run := range p[1 : len(p)-1] {
		for ; !begins(s, run); s = s[1:] {
			if s == "" {
				return false
			}
		}
		s = s[len(run):]
	}
	return len(s) >= len(last) && begins(s[len(s)-len(last):], last)
}

func begins(s string, run []symbol) bool {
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

func parsePathPattern(s string) (Pattern, error) {
	if !strings.HasPrefix(s, "*") {
		if _, err := parsePath(s); err != nil {
			return nil, err
		}
	}
	return glob(s), nil
}

// parseBytePattern reads a beginning, so anything may follow.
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

func parseHex(s string) ([]byte, error) {
	b, err := hex.DecodeString(strings.Join(strings.Fields(s), ""))
	if err != nil {
		return nil, notA(s, "a row of bytes", `write pairs of hex digits, such as "ff 00"`)
	}
	return b, nil
}

// defaultQuiet returns the rules that every route has unless they are replaced.
func defaultQuiet() []QuietRule {
	reading := []string{http.MethodGet, http.MethodHead}
	return []QuietRule{
		// A 404 would tell crawlers that they may go everywhere.
		{Name: "robots", Paths: []Pattern{glob("/robots.txt")}, Methods: reading, Status: http.StatusServiceUnavailable},
		{Name: "icons", Paths: []Pattern{glob("/favicon.*"), glob("/favicon-*.png"), glob("/apple-touch-icon*.png")}, Methods: reading, Status: http.StatusNotFound},
	}
}

// quiet reads rules by name. Labels bring one rule's settings one at a time.
func (d *decoder) quiet(into *[]QuietRule) reader {
	return d.entries(strings.ToLower, func(n *node) error {
		name := strings.ToLower(n.key)
		i := slices.IndexFunc(*into, func(r QuietRule) bool { return r.Name == name })
		if i < 0 {
			i, *into = len(*into), append(*into, QuietRule{Name: name, Status: http.StatusOK})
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

// ForHTTP reports whether the rule has a condition that only a request can meet.
func (r *QuietRule) ForHTTP() bool { return len(r.Paths)+len(r.Methods)+len(r.Agents) > 0 }

func checkQuiet(rules []QuietRule) error {
	for _, r := range rules {
		switch {
		case r.Off:
		case leftEmpty(r.From) || leftEmpty(r.Paths) || leftEmpty(r.Methods) || leftEmpty(r.Agents) || leftEmpty(r.FirstBytes):
			return wrong(fmt.Sprintf("the quiet rule %q has a condition that is empty", r.Name), "fill it in, or remove it")
		case !r.ForHTTP() && len(r.From)+len(r.FirstBytes) == 0:
			return wrong(fmt.Sprintf("the quiet rule %q has no condition, so nothing could wake the service", r.Name), "give it a path, method, user_agent, from or first_bytes")
		case r.ForHTTP() && len(r.FirstBytes) > 0:
			return wrong(fmt.Sprintf("the quiet rule %q has conditions for HTTP beside first_bytes, which is for TCP and UDP", r.Name), "make two rules of it")
		}
	}
	return nil
}
