package config

import (
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"strings"

	"golang.org/x/net/http/httpguts"
)

// HeaderChanges are made to a request or to an answer, in the order of these fields.
type HeaderChanges struct {
	Set, Add []Header
	Hide     []string
}

// Header is a header whose value may depend on the request.
type Header struct {
	Name  string
	Value []Fragment
}

// Fragment is a piece of a header's value: a variable with its argument, or else plain text.
type Fragment struct {
	Variable Variable
	Text     string
}

// Variable stands for something about a request.
type Variable string

// The variables, by GoDoxy's names where it has them. The last two take an argument.
const (
	VarMethod     Variable = "req_method"
	VarScheme     Variable = "req_scheme"
	VarHost       Variable = "req_host"
	VarPort       Variable = "req_port"
	VarAddr       Variable = "req_addr"
	VarPath       Variable = "req_path"
	VarQuery      Variable = "req_query"
	VarURI        Variable = "req_uri"
	VarURL        Variable = "req_url"
	VarRemoteHost Variable = "remote_host"
	VarUpstream   Variable = "upstream_name"
	VarAuthUser   Variable = "auth_user"
	VarHeader     Variable = "header"
	VarArg        Variable = "arg"
)

func (r *routeDraft) requestFields() fields {
	return r.headerFields(&r.Request).with(fields{"add_prefix": value(&r.AddPrefix, parsePlainPath)})
}

func (r *routeDraft) responseFields() fields { return r.headerFields(&r.Response) }

func (d *decoder) headerFields(c *HeaderChanges) fields {
	return fields{"set_headers": d.headers(&c.Set), "add_headers": d.headers(&c.Add), "hide_headers": values(&c.Hide, parseChangedHeader)}
}

func (d *decoder) headers(into *[]Header) reader {
	return d.entries(strings.ToLower, func(n *node) (err error) {
		var h Header
		if h.Name, err = parseChangedHeader(n.key); err != nil {
			return err
		}
		if err := value(&h.Value, parseFragments)(n); err != nil {
			return err
		}
		// A more exact label has the last word.
		*into = append(slices.DeleteFunc(*into, func(other Header) bool { return other.Name == h.Name }), h)
		return nil
	})
}

func parseChangedHeader(s string) (string, error) {
	switch name := http.CanonicalHeaderKey(s); name {
	case "Host":
		return name, nil
	case "Content-Length", "Transfer-Encoding", "Trailer":
		return "", wrong(name+" says where a message ends, so it cannot be changed", "remove it")
	}
	return parseHeaderName(s)
}

// parseTrustedHeader takes the name of a header that a proxy in front may pass to apps.
func parseTrustedHeader(s string) (string, error) {
	switch name := http.CanonicalHeaderKey(s); name {
	case "X-Forwarded-For", "X-Forwarded-Host", "X-Forwarded-Port", "X-Forwarded-Proto", "X-Real-Ip":
		return "", warning("dormouse writes "+name+" itself, from what a trusted proxy has sent", "remove it from trusted_headers")
	case "Connection", "Content-Length", "Host", "Keep-Alive", "Proxy-Authorization", "Te", "Trailer", "Transfer-Encoding", "Upgrade":
		return "", wrong(name+" is a part of HTTP itself, not something that a proxy says about a client", "remove it from trusted_headers")
	}
	if strings.Contains(s, "*") {
		return "", notA(s, "a header's name", "trusted_headers takes no wildcards; list each name")
	}
	return parseHeaderName(s)
}

// trustedHeaders reads a list of those. A warning about one name does not cost the others.
func (d *decoder) trustedHeaders(into *[]string) reader {
	return func(n *node) error {
		words, err := n.words()
		if err != nil {
			return err
		}
		*into = nil
		for _, word := range words {
			name, err := parseTrustedHeader(word)
			d.report(n.place, err)
			if err == nil {
				*into = append(*into, name)
			}
		}
		return nil
	}
}

// parseHeaderValue does not quote what it refuses, which may be a token.
func parseHeaderValue(s string) (string, error) {
	if !httpguts.ValidHeaderFieldValue(s) {
		return "", wrong("a header cannot hold a line break or a control character", "write it on one line")
	}
	return s, nil
}

// parseFragments leaves a dollar sign alone unless what follows looks like one of GoDoxy's variables.
func parseFragments(s string) (fragments []Fragment, err error) {
	if s, err = parseHeaderValue(s); err != nil {
		return nil, err
	}
	variables := regexp.MustCompile(`\$(?:((?:req|resp|remote|upstream|status)_[a-z_]+|auth_user\b)(?:\(.*?\))?|(header|arg)\(["']?(.*?)["']?\))`)
	plain := oneOf("a variable that dormouse offers", VarMethod, VarScheme, VarHost, VarPort, VarAddr, VarPath, VarQuery, VarURI, VarURL, VarRemoteHost, VarUpstream, VarAuthUser)
	done := 0
	for _, m := range variables.FindAllStringSubmatchIndex(s, -1) {
		var f Fragment
		if m[2] < 0 {
			f = Fragment{Variable(s[m[4]:m[5]]), s[m[6]:m[7]]}
		} else if f.Variable, err = plain(s[m[2]:m[3]]); err != nil {
			return nil, err
		}
		fragments, done = append(fragments, Fragment{Text: s[done:m[0]]}, f), m[1]
	}
	return append(fragments, Fragment{Text: s[done:]}), nil
}

// parsePlainPath takes a path that needs no escaping, and returns it without a slash at the end.
func parsePlainPath(s string) (string, error) {
	path := strings.TrimSuffix(s, "/")
	odd := strings.Trim(path, "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_.~/@") != ""
	for _, part := range []string{"//", "/./", "/../"} {
		odd = odd || strings.Contains(path+"/", part)
	}
	if odd || !strings.HasPrefix(s, "/") {
		return "", wrong(fmt.Sprintf("%q is not a plain path", s), "write one such as /api, of letters, digits and - _ . ~ @")
	}
	return path, nil
}
