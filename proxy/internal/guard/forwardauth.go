package guard

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"dormouse/config"
	"dormouse/proxy/internal/uri"
)

// MaxAuthBody bounds the body of an auth server's response, which may be passed on to the client.
const MaxAuthBody = 1 << 20

// AuthClient delivers requests to auth servers.
type AuthClient interface {
	// SendAuthRequest sends request to the server that auth names, and wakes that server if it is asleep.
	SendAuthRequest(auth *config.ForwardAuth, request *http.Request) (*AuthResponse, error)
}

// AuthResponse is the whole response of an auth server, without its hop-by-hop headers.
type AuthResponse struct {
	Status int
	Header http.Header
	Body   []byte
}

// admits reports whether the response is a 2xx, which lets the client pass.
func (r *AuthResponse) admits() bool { return r.Status/100 == 2 }

// newForwardAuth returns the guard for forward_auth. It lets a request pass if the auth server responds with a 2xx, and gives 502 if
// that server fails. A 401 sends a browser to the route's sign-in page, if it has one. Any other response goes to the client.
func newForwardAuth(_ *Shared, route Route) *stage {
	auth := route.ForwardAuth
	if auth == nil {
		return nil
	}
	s := &stage{access: auth, readsPath: true, authenticates: true, identityHeaders: auth.Headers}
	s.check = func(r *Request) *Refusal {
		r.CheckedAt = time.Now()
		res, err := r.askAboutEachReading(auth)
		switch {
		case err != nil:
			return &Refusal{Status: http.StatusBadGateway, Title: "Cannot sign you in", Detail: "The server that checks visitors did not answer.", Cause: err}
		case res.admits():
			r.copyIdentity(auth, res.Header)
			return nil
		case res.Status == http.StatusUnauthorized && auth.SignIn != nil && IsNavigation(r.Request):
			target, query := *auth.SignIn, auth.SignIn.Query()
			query.Set("rd", uri.Scheme(r.secure)+"://"+r.Host+r.URL.RequestURI())
			target.RawQuery = query.Encode()
			return Redirect(http.StatusFound, target.String())
		}
		return &Refusal{Status: res.Status, Title: "Not allowed", Detail: "Sign in, and try again.", Header: res.Header, Body: res.Body}
	}
	return s
}

// askAboutEachReading asks the auth server about the request's target as it was sent. If most apps would
// read that target differently, it first asks about their reading, since a rule for /admin may miss //admin.
// It returns the response about the target as it was sent, unless only the other reading was refused.
func (r *Request) askAboutEachReading(auth *config.ForwardAuth) (*AuthResponse, error) {
	usual, differs := uri.UsualReading(r.URL)
	if !differs {
		return r.askAuthServer(auth, r.URL)
	}
	asUsual, err := r.askAuthServer(auth, usual)
	if err != nil {
		return nil, err
	}
	asSent, err := r.askAuthServer(auth, r.URL)
	if err == nil && asSent.admits() && !asUsual.admits() {
		return asUsual, nil
	}
	return asSent, err
}

// askAuthServer asks the auth server once whether the client may have target, and saves the response's cookies.
func (r *Request) askAuthServer(auth *config.ForwardAuth, target *url.URL) (*AuthResponse, error) {
	host := r.canonicalHost()
	request := &http.Request{Method: http.MethodGet, URL: new(auth.URL), Header: r.authHeaders(auth, host, target.RequestURI())}
	if auth.Route != "" {
		request.Host = host // a server that signs users in for many hosts chooses its cookies by this
	}
	res, err := r.Auth.SendAuthRequest(auth, request)
	if err == nil {
		r.saveCookies(res)
	}
	return res, err
}

// copyIdentity sets r.User from h, the headers of an auth server's 2xx, and has the app get those that
// auth.Headers lists in place of the client's. The client's own Remote-User is removed in any case.
func (r *Request) copyIdentity(auth *config.ForwardAuth, h http.Header) {
	r.setVerified("Remote-User") // this removes the client's value, even if auth.Headers does not list the name
	for _, name := range auth.Headers {
		r.setVerified(name, h[name]...)
	}
	for _, name := range userHeaders() {
		if user := h.Get(name); user != "" {
			r.User = user
			break
		}
	}
}

// saveCookies saves the cookies of a 2xx for the client, such as a renewed session. Whatever the status,
// it drops the saved cookies that res sets again. A refusal reaches the client with its own cookies.
func (r *Request) saveCookies(res *AuthResponse) {
	later := res.Header["Set-Cookie"]
	saved := slices.DeleteFunc(r.forClient["Set-Cookie"], func(earlier string) bool {
		name, _, _ := strings.Cut(earlier, "=")
		return slices.ContainsFunc(later, func(cookie string) bool { return strings.HasPrefix(cookie, name+"=") })
	})
	if res.admits() {
		saved = append(saved, later...)
	}
	if saved != nil {
		r.forClient = http.Header{"Set-Cookie": saved}
	}
}

// canonicalHost returns the request's host as an auth server's rules would spell it: in lower case,
// without a final dot or a default port. Otherwise "WIKI.example.com." might match none of its rules.
func (r *Request) canonicalHost() string {
	_, port := uri.SplitHost(r.Host)
	port = strings.TrimLeft(port, "0")
	if port == "" || port == "80" && !r.secure || port == "443" && r.secure {
		return uri.HostName(r.Host)
	}
	return uri.HostName(r.Host) + ":" + port
}

// authHeaders returns the headers for a request to the auth server: the client's
// headers that may pass, and our own description of the client and of what it asks for.
func (r *Request) authHeaders(auth *config.ForwardAuth, host, target string) http.Header {
	h := make(http.Header, len(r.Header))
	for name, values := range r.Header {
		isOurs := hasNamePrefix(name, "X-Original-") || nameIn(name, auth.Headers...) && !isCredentialHeader(name)
		if name == r.filter.routing || r.filter.passes(name) && !isOurs && name != "Expect" {
			h[name] = slices.Clip(values)
		}
	}
	removeFramingHeaders(h)
	r.SetForwardedHeaders(h)
	whole := uri.Scheme(r.secure) + "://" + host + target
	h["X-Forwarded-Host"] = []string{host} // the host that chose the route, whatever a proxy in front says
	h["X-Forwarded-Method"], h["X-Forwarded-Uri"] = []string{r.Method}, []string{target}
	h["X-Original-Method"], h["X-Original-Url"] = []string{r.Method}, []string{whole}
	h["X-Auth-Request-Redirect"] = []string{whole}
	return h
}

// FetchAuthResponse sends request with transport, and returns the auth server's whole response without its
// framing headers. It fails if the status is a 1xx, or the body is larger than [MaxAuthBody].
func FetchAuthResponse(transport http.RoundTripper, request *http.Request) (*AuthResponse, error) {
	res, err := transport.RoundTrip(request)
	if err != nil {
		return nil, err
	}
	defer res.Body.Close()
	if res.StatusCode < http.StatusOK {
		return nil, fmt.Errorf("it answered %d", res.StatusCode)
	}
	body, err := io.ReadAll(io.LimitReader(res.Body, MaxAuthBody+1))
	if err != nil {
		return nil, err
	}
	if len(body) > MaxAuthBody {
		return nil, errors.New("its answer is larger than 1 MiB")
	}
	removeFramingHeaders(res.Header)
	return &AuthResponse{Status: res.StatusCode, Header: res.Header, Body: body}, nil
}

// removeFramingHeaders removes the headers that concern one connection or one body. Proxy-Authorization
// and Proxy-Authenticate stay: they are meant for the proxy, and the auth server acts for the proxy.
func removeFramingHeaders(h http.Header) {
	for _, name := range [...]string{"Connection", "Proxy-Connection", "Keep-Alive", "Te", "Trailer", "Transfer-Encoding", "Upgrade", "Content-Length"} {
		delete(h, name)
	}
}
