package config

import (
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"strings"

	"golang.org/x/net/http/httpguts"
)

// HeaderChanges lists changes to the headers of a request or a response. They are applied in the order of the fields.
type HeaderChanges struct {
	// Set replaces the values of headers, and Add appends to them.
	Set, Add []Header
	// Hide names the headers to remove.
	Hide []string
}

// Header is an HTTP header whose value may depend on the request.
type Header struct {
	Name string
	// Value is the concatenation of these fragments.
	Value []Fragment
}

// Fragment is a piece of a header's value. If Variable is empty, the piece is the literal Text.
// Otherwise it is the value of Variable, and Text is the variable's argument, if it takes one.
type Fragment struct {
	Variable Variable
	Text     string
}

// Variable is a placeholder in a header's value for a property of the request, written as $name.
type Variable string

// The variables, with GoDoxy's names where GoDoxy has them. VarHeader and VarArg
// take the name of a header or of a query parameter as their argument.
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

// requestFields returns the readers of the options of the middleware that changes requests.
func (r *routeDraft) requestFields() fields {
	return r.headerFields(&r.Request).with(fields{"add_prefix": value(&r.AddPrefix, parsePlainPath)})
}

// responseFields returns the readers of the options of the middleware that changes responses.
func (r *routeDraft) responseFields() fields { return r.headerFields(&r.Response) }

// headerFields returns the readers of set_headers, add_headers and hide_headers into c.
func (d *decoder) headerFields(c *HeaderChanges) fields {
	return fields{"set_headers": d.headersReader(&c.Set), "add_headers": d.headersReader(&c.Add), "hide_headers": values(&c.Hide, parseChangedHeader)}
}

// headersReader returns a reader of a mapping from header names to values. An
// entry replaces an earlier header of the same name.
func (d *decoder) headersReader(into *[]Header) reader {
	return d.entries(strings.ToLower, func(n *node) (err error) {
		var h Header
		if h.Name, err = parseChangedHeader(n.key); err != nil {
			return err
		}
		if err := value(&h.Value, parseFragments)(n); err != nil {
			return err
		}
		// Labels are read in order of precision, so the more exact label wins.
		*into = append(slices.DeleteFunc(*into, func(other Header) bool { return other.Name == h.Name }), h)
		return nil
	})
}

// parseChangedHeader parses the name of a header that a middleware may change, which excludes the
// headers that frame a message. Unlike parseHeaderName, it accepts Host.
func parseChangedHeader(s string) (string, error) {
	switch name := http.CanonicalHeaderKey(s); name {
	case "Host":
		return name, nil
	case "Content-Length", "Transfer-Encoding", "Trailer":
		return "", invalid(name+" says where a message ends, so it cannot be changed", "remove it")
	}
	return parseHeaderName(s)
}

// parseTrustedHeader parses the name of a header that a trusted proxy may pass on to apps. It returns a warning
// for a forwarding header that dormouse writes itself, and an error for a wildcard or a header of HTTP itself.
func parseTrustedHeader(s string) (string, error) {
	switch name := http.CanonicalHeaderKey(s); name {
	case "X-Forwarded-For", "X-Forwarded-Host", "X-Forwarded-Port", "X-Forwarded-Proto", "X-Real-Ip":
		return "", warning("dormouse writes "+name+" itself, from what a trusted proxy has sent", "remove it from trusted_headers")
	case "Connection", "Content-Length", "Host", "Keep-Alive", "Proxy-Authorization", "Te", "Trailer", "Transfer-Encoding", "Upgrade":
		return "", invalid(name+" is a part of HTTP itself, not something that a proxy says about a client", "remove it from trusted_headers")
	}
	if strings.Contains(s, "*") {
		return "", notA(s, "a header's name", "trusted_headers takes no wildcards; list each name")
	}
	return parseHeaderName(s)
}

// readTrustedHeaders reads the list of trusted headers. It reports and skips each bad name, and keeps the others.
func (r *serverReader) readTrustedHeaders(n *node) error {
	words, err := n.words()
	if err != nil {
		return err
	}
	r.Edge.TrustedHeaders = nil
	for _, word := range words {
		name, err := parseTrustedHeader(word)
		r.report(n.place, err)
		if err == nil {
			r.Edge.TrustedHeaders = append(r.Edge.TrustedHeaders, name)
		}
	}
	return nil
}

// parseHeaderValue checks that s is valid as a header's value. Its error does not quote s, which may be a token.
func parseHeaderValue(s string) (string, error) {
	if !httpguts.ValidHeaderFieldValue(s) {
		return "", invalid("a header cannot hold a line break or a control character", "write it on one line")
	}
	return s, nil
}

// parseFragments splits a header's value into literal text and variables. A dollar sign is literal unless what
// follows looks like one of GoDoxy's variables. Such a variable is an error if dormouse does not offer it.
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
		fragments = append(fragments, Fragment{Text: s[done:m[0]]}, f)
		done = m[1]
	}
	return append(fragments, Fragment{Text: s[done:]}), nil
}

// parsePlainPath parses an absolute path that needs no escaping or cleaning, and returns it without a trailing slash.
func parsePlainPath(s string) (string, error) {
	path := strings.TrimSuffix(s, "/")
	odd := strings.Trim(path, "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_.~/@") != ""
	for _, part := range []string{"//", "/./", "/../"} {
		odd = odd || strings.Contains(path+"/", part)
	}
	if odd || !strings.HasPrefix(s, "/") {
		return "", invalid(fmt.Sprintf("%q is not a plain path", s), "write one such as /api, of letters, digits and - _ . ~ @")
	}
	return path, nil
}

// parseHeaderName returns a header's name in canonical form. It rejects Host.
func parseHeaderName(s string) (string, error) {
	if !httpguts.ValidHeaderFieldName(s) {
		return "", notA(s, "a header's name", "write one such as X-Tenant")
	}
	if strings.EqualFold(s, "Host") { // net/http removes it from the headers
		return "", invalid("the Host header holds a whole host", `use host: "{tenant}.example.com" instead`)
	}
	return http.CanonicalHeaderKey(s), nil
}
