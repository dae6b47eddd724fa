package proxy

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"

	"dormouse/config"
	"dormouse/watcher"
)

// maxAuthBody bounds the answer of an auth server that is passed on to the client.
const maxAuthBody = 1 << 20

// askAuthServer lets a request pass if the server answers with a 2xx. Any other
// answer, such as a redirect to its sign-in page, goes to the client.
func (x *exchange) askAuthServer(auth *config.ForwardAuth) *Refusal {
	res, body, err := x.callAuthServer(auth) //nolint:bodyclose // it has been read and closed
	switch {
	case err != nil:
		if x.request.Context().Err() == nil {
			x.proxy.log.Warn("the auth server failed", "service", x.route.ServiceName, "error", err)
		}
		return new(explained(Refusal{Status: http.StatusBadGateway, Title: "Cannot sign you in", Detail: "The server that checks visitors did not answer."}, err, x.route))
	case res.StatusCode/100 == 2:
		x.vouch("Remote-User") // even if no header is asked for
		for _, name := range auth.Headers {
			x.vouch(name, res.Header[name]...)
		}
		x.cookies = res.Header["Set-Cookie"] // a session that it has renewed
		return nil
	case res.StatusCode == http.StatusUnauthorized && auth.SignIn != nil && isNavigation(x.request):
		target, query := *auth.SignIn, auth.SignIn.Query()
		query.Set("rd", x.url())
		target.RawQuery = query.Encode()
		return redirect(http.StatusFound, target.String())
	}
	dropHopHeaders(res.Header)
	return &Refusal{Status: res.StatusCode, Title: "Not allowed", Detail: "Sign in, and try again.", header: res.Header, body: body}
}

func (x *exchange) callAuthServer(auth *config.ForwardAuth) (*http.Response, []byte, error) {
	in, target := x.request, auth.URL
	ask := &http.Request{Method: http.MethodGet, URL: &target, Header: in.Header.Clone()}
	transport := x.proxy.outside
	if auth.Route != "" {
		host, below, _ := strings.Cut(auth.Route, "/")
		route := x.proxy.table.Load().hosts[host].match("/" + below)
		if route == nil || !strings.EqualFold(route.Alias, auth.Route) {
			return nil, nil, fmt.Errorf("forward_auth names the route %q, which does not exist", auth.Route)
		}
		// It may be asleep itself.
		lease, err := route.Service.Lease(watcher.For(in.Context(), "a visitor of "+x.route.ServiceName+" being checked"), route.Route)
		if err != nil {
			return nil, nil, err
		}
		defer lease.Return()
		// The Host is the visitor's, since a server that signs in for many keeps its cookies by it.
		target.Scheme, target.Host, ask.Host = route.urlScheme(), lease.Address, in.Host
		transport = x.proxy.backend(route, lease.Target)
	}

	dropHopHeaders(ask.Header)
	for name := range ask.Header {
		if describesClient(name) || strings.HasPrefix(canonical(name), "X-Original-") || name == "Expect" || name == "Forwarded" {
			delete(ask.Header, name)
		}
	}
	for _, name := range append(config.IdentityHeaders(), auth.Headers...) {
		if name != "Authorization" && name != "Cookie" { // which it has to see
			hide(ask.Header, name)
		}
	}
	x.describeClient(ask.Header)
	ask.Header["X-Forwarded-Host"] = []string{in.Host} // the one that chose the route, whatever a proxy in front says
	ask.Header["X-Forwarded-Method"], ask.Header["X-Forwarded-Uri"] = []string{in.Method}, []string{in.URL.RequestURI()}
	ask.Header["X-Original-Method"], ask.Header["X-Original-Url"] = []string{in.Method}, []string{x.url()}
	ask.Header["X-Auth-Request-Redirect"] = []string{x.url()}

	ctx, cancel := context.WithTimeout(in.Context(), auth.Timeout)
	defer cancel()
	res, err := transport.RoundTrip(ask.WithContext(ctx))
	if err != nil {
		return nil, nil, err
	}
	defer res.Body.Close()
	if res.StatusCode < http.StatusOK {
		return nil, nil, fmt.Errorf("it answered %d", res.StatusCode)
	}
	body, err := io.ReadAll(io.LimitReader(res.Body, maxAuthBody+1))
	if len(body) > maxAuthBody {
		err = errors.New("its answer is larger than 1 MiB")
	}
	return res, body, err
}

// dropHopHeaders removes what concerns one connection, or one body. Proxy-Authorization
// and its challenge stay: they are meant for us, and the auth server acts for us.
func dropHopHeaders(h http.Header) {
	for _, name := range [...]string{"Connection", "Proxy-Connection", "Keep-Alive", "Te", "Trailer", "Transfer-Encoding", "Upgrade", "Content-Length"} {
		delete(h, name)
	}
}
