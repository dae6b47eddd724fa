package proxy

import (
	"errors"
	"io"
	"maps"
	"net/http"
	"slices"
)

// announcedTrailers returns the names of the trailers that a request's body will end with.
// It has to be called before the body is read, since that writes to the same map.
func announcedTrailers(r *http.Request) []string {
	if len(r.Trailer) == 0 || r.ContentLength == 0 {
		return nil
	}
	return slices.Collect(maps.Keys(r.Trailer))
}

// addTrailers gives out, which has its body, those of the client's trailers that may reach the app.
// Some apps merge them with the headers, so none may have the name of a header that we remove or set.
func (x *exchange) addTrailers(out *http.Request) {
	if len(x.trailerNames) == 0 {
		return
	}
	filter := x.filter
	filter.fromProxy = false // a proxy in front may not have looked at them
	ours := slices.Concat([]string{"Host", filter.routing, x.trust().Header}, slices.Collect(maps.Keys(x.vouched)), x.route.Request.Hide)
	for _, header := range x.route.Request.Set {
		ours = append(ours, header.Name)
	}
	body := &trailerCopier{ReadCloser: out.Body, from: x.request.Trailer, to: http.Header{}}
	body.passes = func(name string) bool { return filter.passes(name) && !nameIn(name, ours...) }
	for _, name := range x.trailerNames {
		if body.passes(name) {
			body.to[name] = nil
		}
	}
	out.Body, out.Trailer = body, body.to
	out.ContentLength, out.TransferEncoding = -1, []string{"chunked"} // HTTP/1 has room for them only after a chunked body
}

// trailerCopier is a request body that copies trailers when it ends, which is when they have arrived.
type trailerCopier struct {
	io.ReadCloser
	from, to http.Header
	passes   func(name string) bool
}

func (c *trailerCopier) Read(p []byte) (int, error) {
	n, err := c.ReadCloser.Read(p)
	if errors.Is(err, io.EOF) {
		for name, values := range c.from {
			if c.passes(name) {
				c.to[name] = values
			}
		}
	}
	return n, err
}
