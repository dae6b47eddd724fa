package proxy

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"dormouse/config"
)

// maxAuthBody bounds the answer of an auth server that is passed on to the client.
const maxAuthBody = 1 << 20

// authResponse is the whole response of an auth server, without the headers of its connection.
type authResponse struct {
	status int
	header http.Header
	body   []byte
}

func (r *authResponse) admits() bool { return r.status/100 == 2 }

// askAuthServer lets a request pass if the server answers with a 2xx. Any other
// answer, such as a redirect to its sign-in page, goes to the client.
func (x *exchange) askAuthServer(auth *config.ForwardAuth) *Refusal {
	res, err := x.askAboutEachReading(auth)
	if err != nil {
		if x.request.Context().Err() == nil {
			x.proxy.log.Warn("the auth server failed", "service", x.route.ServiceName, "error", err)
		}
		return new(explained(Refusal{Status: http.StatusBadGateway, Title: "Cannot sign you in", Detail: "The server that checks visitors did not answer."}, err, x.route))
	}
	switch {
	case res.admits():
		x.acceptVerdict(auth, res.header)
		return nil
	case res.status == http.StatusUnauthorized && auth.SignIn != nil && isNavigation(x.request):
		target, query := *auth.SignIn, auth.SignIn.Query()
		query.Set("rd", x.url())
		target.RawQuery = query.Encode()
		return redirect(http.StatusFound, target.String())
	}
	return &Refusal{Status: res.status, Title: "Not allowed", Detail: "Sign in, and try again.", header: res.header, body: res.body}
}

// askAboutEachReading asks about the target as it was sent, and first about its usual reading if that differs.
// The server may have a rule for /admin that misses //admin. Its response to the target as sent counts,
// unless it has refused only the other.
func (x *exchange) askAboutEachReading(auth *config.ForwardAuth) (*authResponse, error) {
	var refusal *authResponse
	if usual, differs := usualReading(x.request.URL); differs {
		res, err := x.callAuthServer(auth, usual)
		if err != nil {
			return nil, err
		}
		x.keepCookies(res)
		if !res.admits() {
			refusal = res
		}
	}
	res, err := x.callAuthServer(auth, x.request.URL)
	if err != nil {
		return nil, err
	}
	x.keepCookies(res)
	if refusal != nil && res.admits() {
		return refusal, nil
	}
	return res, nil
}

// acceptVerdict takes from a 2xx what is meant for the app.
func (x *exchange) acceptVerdict(auth *config.ForwardAuth, h http.Header) {
	x.vouch("Remote-User") // even if no header is asked for
	for _, name := range auth.Headers {
		x.vouch(name, h[name]...)
	}
	for _, name := range userHeaders() {
		if user := h.Get(name); user != "" {
			x.user = user
			break
		}
	}
}

// keepCookies saves for the client the cookies of a 2xx, such as a session that has been renewed.
// It forgets earlier ones that the response sets again. A refusal carries its own.
func (x *exchange) keepCookies(res *authResponse) {
	later := res.header["Set-Cookie"]
	x.cookies = slices.DeleteFunc(x.cookies, func(earlier string) bool {
		name, _, _ := strings.Cut(earlier, "=")
		return slices.ContainsFunc(later, func(cookie string) bool { return strings.HasPrefix(cookie, name+"=") })
	})
	if res.admits() {
		x.cookies = append(x.cookies, later...)
	}
}

func (x *exchange) callAuthServer(auth *config.ForwardAuth, target *url.URL) (*authResponse, error) {
	ctx, host := x.request.Context(), x.normalHost()
	request := &http.Request{Method: http.MethodGet, URL: new(auth.URL), Header: x.authHeaders(auth, host, target.RequestURI())}
	if auth.Route != "" {
		request.Host = host // the visitor's, since a server that signs in for many keeps its cookies by it
		return x.proxy.askAuthRoute(ctx, authQuestion{
			request: request, alias: auth.Route, service: x.route.ServiceName, timeout: auth.Timeout,
			from: x.requester(), watchClient: x.watchHeldClient,
		})
	}
	ctx, cancel := context.WithTimeout(ctx, auth.Timeout)
	defer cancel()
	transport := x.proxy.outside
	key := privateKey{requester: x.requester(), route: x.route.Route, authServer: true}
	private := x.proxy.private.obtain(x.proxy.alive, key, request, func() *http.Transport { return newOutsideTransport(false) })
	if private != nil {
		transport = private
	}
	return fetchAuthResponse(transport, request.WithContext(ctx))
}

// normalHost is the request's host as an auth server's rules would spell it. To
// those, WIKI.example.com. may be a host that they have no rule for.
func (x *exchange) normalHost() string {
	_, port := splitHost(x.request.Host)
	port = strings.TrimLeft(port, "0")
	if port == "" || port == "80" && !x.origin.secure || port == "443" && x.origin.secure {
		return hostName(x.request.Host)
	}
	return hostName(x.request.Host) + ":" + port
}

// authHeaders describes the request to an auth server.
func (x *exchange) authHeaders(auth *config.ForwardAuth, host, uri string) http.Header {
	in := x.request
	h := make(http.Header, len(in.Header))
	for name, values := range in.Header {
		isOurs := hasNamePrefix(name, "X-Original-") || nameIn(name, auth.Headers...) && !isCredentialHeader(name)
		if name == x.route.RoutingHeader || x.filter.passes(name) && !isOurs && name != "Expect" {
			h[name] = slices.Clip(values)
		}
	}
	dropHopHeaders(h)
	x.describeClient(h)
	whole := x.origin.scheme() + "://" + host + uri
	h["X-Forwarded-Host"] = []string{host} // the one that chose the route, whatever a proxy in front says
	h["X-Forwarded-Method"], h["X-Forwarded-Uri"] = []string{in.Method}, []string{uri}
	h["X-Original-Method"], h["X-Original-Url"] = []string{in.Method}, []string{whole}
	h["X-Auth-Request-Redirect"] = []string{whole}
	return h
}

func fetchAuthResponse(transport http.RoundTripper, request *http.Request) (*authResponse, error) {
	res, err := transport.RoundTrip(request)
	if err != nil {
		return nil, err
	}
	defer res.Body.Close()
	if res.StatusCode < http.StatusOK {
		return nil, fmt.Errorf("it answered %d", res.StatusCode)
	}
	body, err := io.ReadAll(io.LimitReader(res.Body, maxAuthBody+1))
	if err != nil {
		return nil, err
	}
	if len(body) > maxAuthBody {
		return nil, errors.New("its answer is larger than 1 MiB")
	}
	dropHopHeaders(res.Header)
	return &authResponse{status: res.StatusCode, header: res.Header, body: body}, nil
}

// dropHopHeaders removes what concerns one connection, or one body. Proxy-Authorization
// and its challenge stay: they are meant for us, and the auth server acts for us.
func dropHopHeaders(h http.Header) {
	for _, name := range [...]string{"Connection", "Proxy-Connection", "Keep-Alive", "Te", "Trailer", "Transfer-Encoding", "Upgrade", "Content-Length"} {
		delete(h, name)
	}
}
