package proxy

import (
	"net/http"
	"slices"
	"strings"

	"dormouse/config"
)

// change applies an operator's changes to h.
func (x *exchange) change(h http.Header, c *config.HeaderChanges) {
	for _, header := range c.Set {
		hide(h, header.Name)
		x.addHeader(h, header)
	}
	for _, header := range c.Add {
		x.addHeader(h, header)
	}
	for _, name := range c.Hide {
		hide(h, name)
		h[name] = nil // or net/http would fill in some
	}
}

// addHeader leaves out a header that should say who has signed in, if nobody has. An app might take "" for a name.
// It also leaves out one that would take that name from the query.
func (x *exchange) addHeader(h http.Header, header config.Header) {
	isArgument := func(f config.Fragment) bool { return f.Variable == config.VarArg }
	if slices.ContainsFunc(header.Value, isArgument) && x.filter.reserved.namesUser(header.Name) {
		return
	}
	value := x.expand(header.Value)
	if value != "" || !x.filter.reserved.isSourceOf(header.Value) {
		h[header.Name] = append(h[header.Name], value)
	}
}

// changeAnswer is for the app's answers and for our own, whose pages keep the headers that they need to work.
func (x *exchange) changeAnswer(h http.Header, own bool) {
	if x.cookies != nil {
		h["Set-Cookie"] = append(h["Set-Cookie"], x.cookies...)
	}
	if own && h.Get("Cache-Control") == "no-store" {
		defer enforceNoStore(h) // last, to undo the route's changes
	}
	if x.route == nil {
		return
	}
	if own {
		for _, name := range [...]string{"Cache-Control", "Content-Security-Policy", "Content-Type", "Content-Encoding", "Www-Authenticate", "Location"} {
			defer func(kept []string) { h[name] = kept }(h[name])
		}
	}
	x.change(h, &x.route.Response)
	if slices.Contains(x.route.Response.Hide, "Date") {
		x.Header()["Date"] = nil // or net/http would add its own
	}
}

func (x *exchange) expand(fragments []config.Fragment) string {
	if len(fragments) == 1 {
		return fragments[0].Text
	}
	var text strings.Builder
	for _, f := range fragments {
		text.WriteString(x.valueOf(f))
	}
	// A path or an argument may decode to a line break.
	return strings.Map(func(r rune) rune {
		if r < ' ' || r == 0x7f {
			return -1
		}
		return r
	}, text.String())
}

func (x *exchange) valueOf(f config.Fragment) string {
	r := x.request
	switch f.Variable {
	case config.VarMethod:
		return r.Method
	case config.VarScheme:
		return x.origin.scheme()
	case config.VarHost:
		return hostName(r.Host)
	case config.VarPort:
		return x.port()
	case config.VarAddr:
		return r.Host
	case config.VarPath:
		return r.URL.Path
	case config.VarQuery:
		return r.URL.RawQuery
	case config.VarURI:
		return r.URL.RequestURI()
	case config.VarURL:
		return x.url()
	case config.VarRemoteHost:
		return x.client()
	case config.VarUpstream:
		return x.route.Alias
	case config.VarHeader:
		return x.headerValue(http.CanonicalHeaderKey(f.Text))
	case config.VarAuthUser:
		return x.user
	case config.VarArg:
		return r.URL.Query().Get(f.Text)
	default:
		return f.Text
	}
}

// headerValue returns what a guard has said under a name, or else what the client has, if it may say that.
func (x *exchange) headerValue(name string) string {
	if !isCredentialHeader(name) {
		for vouched := range x.vouched {
			if sameName(vouched, name) {
				return x.vouched.Get(vouched)
			}
		}
	}
	if x.filter.isForged(name) {
		return ""
	}
	return x.request.Header.Get(name)
}
