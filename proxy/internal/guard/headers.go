package guard

import (
	"net/http"
	"slices"
	"strings"

	"dormouse/config"
	"dormouse/proxy/internal/uri"
)

// newHeaderChanges returns the middleware that applies a route's changes to request and response headers.
func newHeaderChanges(_ *Shared, route Route) *stage {
	count := func(c config.HeaderChanges) int { return len(c.Set) + len(c.Add) + len(c.Hide) }
	if count(route.Request)+count(route.Response) == 0 {
		return nil
	}
	return &stage{
		editRequest:  func(r *Request, h http.Header) { r.applyChanges(h, &route.Request) },
		editResponse: func(r *Request, h http.Header) { r.applyChanges(h, &route.Response) },
	}
}

// applyChanges sets, adds and removes headers in h, as the operator has configured.
func (r *Request) applyChanges(h http.Header, c *config.HeaderChanges) {
	for _, header := range c.Set {
		removeHeader(h, header.Name)
		r.addHeader(h, header)
	}
	for _, header := range c.Add {
		r.addHeader(h, header)
	}
	for _, name := range c.Hide {
		removeHeader(h, name)
		h[name] = nil // or net/http would add its own, for names such as Date
	}
}

// addHeader adds a configured header to h, with its variables filled in. It leaves out a header
// that should say who has signed in if nobody has, since an app might take "" for a name.
// It also leaves out a header that would take the user's name from the query.
func (r *Request) addHeader(h http.Header, header config.Header) {
	isArgument := func(f config.Fragment) bool { return f.Variable == config.VarArg }
	if slices.ContainsFunc(header.Value, isArgument) && r.filter.reserved.namesUser(header.Name) {
		return
	}
	value := r.expand(header.Value)
	if value != "" || !r.filter.reserved.isSourceOf(header.Value) {
		h[header.Name] = append(h[header.Name], value)
	}
}

// expand returns a configured header value with its variables filled in, and without control characters.
func (r *Request) expand(fragments []config.Fragment) string {
	if len(fragments) == 1 {
		return fragments[0].Text
	}
	var text strings.Builder
	for _, f := range fragments {
		text.WriteString(r.valueOf(f))
	}
	// A path or an argument may decode to a line break.
	return strings.Map(func(r rune) rune {
		if r < ' ' || r == 0x7f {
			return -1
		}
		return r
	}, text.String())
}

// valueOf returns the value of a fragment's variable for this request, or the fragment's text if it is no variable.
func (r *Request) valueOf(f config.Fragment) string {
	switch f.Variable {
	case config.VarMethod:
		return r.Method
	case config.VarScheme:
		return r.scheme()
	case config.VarHost:
		return uri.HostName(r.Host)
	case config.VarPort:
		return r.port()
	case config.VarAddr:
		return r.Host
	case config.VarPath:
		return r.URL.Path
	case config.VarQuery:
		return r.URL.RawQuery
	case config.VarURI:
		return r.URL.RequestURI()
	case config.VarURL:
		return r.fullURL()
	case config.VarRemoteHost:
		return r.clientText()
	case config.VarUpstream:
		return r.chain.route.Alias
	case config.VarHeader:
		return r.headerValue(http.CanonicalHeaderKey(f.Text))
	case config.VarAuthUser:
		return r.User
	case config.VarArg:
		return r.URL.Query().Get(f.Text)
	default:
		return f.Text
	}
}

// headerValue returns the value that a guard has verified for a header. If there is
// none, it returns the client's value, unless the client is not trusted to send it.
func (r *Request) headerValue(name string) string {
	if !isCredentialHeader(name) {
		for verified := range r.verified {
			if sameName(verified, name) {
				return r.verified.Get(verified)
			}
		}
	}
	if r.filter.isForged(name) {
		return ""
	}
	return r.Header.Get(name)
}
