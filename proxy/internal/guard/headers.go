package guard

import (
	"net/http"
	"slices"

	"dormouse/config"
	"dormouse/internal/headervar"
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

// expand returns a configured header value with its variables filled in.
func (r *Request) expand(fragments []config.Fragment) string {
	if len(fragments) == 1 { // a value without variables
		return fragments[0].Text
	}
	return headervar.Values{
		Request: r.Request, Scheme: uri.Scheme(r.secure), Host: uri.HostName(r.Host), Port: r.port(),
		Client: r.clientText(), Upstream: r.chain.route.Alias, User: r.User, Header: r.headerValue,
	}.Expand(fragments)
}

// headerValue returns the value that a guard has verified for a header. If there is none, or the header is
// Authorization or Cookie, it returns the client's value, or "" if the client is not trusted to send it.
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
