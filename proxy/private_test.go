package proxy

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"dormouse/config"
	"dormouse/internal/testenv"
	"dormouse/internal/testenv/fake"
	"dormouse/proxy/internal/upstream"
	"dormouse/watcher"
)

// signInServer signs in connections in two steps, as NTLM does: "SCHEME hello" gets a
// challenge, and "SCHEME user" on the same connection makes that the user's.
type signInServer struct {
	header string
	users  sync.Map // from a connection's address to its user, or to "" after the challenge
}

func (s *signInServer) serve(w http.ResponseWriter, req *http.Request) {
	_, _ = io.Copy(io.Discard, req.Body)
	scheme, token, _ := strings.Cut(req.Header.Get(s.header), " ")
	user, known := s.users.Load(req.RemoteAddr)
	switch {
	case token == "hello":
		s.users.Store(req.RemoteAddr, "")
		w.Header().Set("WWW-Authenticate", scheme+" challenge")
		http.Error(w, "go on", http.StatusUnauthorized)
	case token != "" && user == "":
		s.users.Store(req.RemoteAddr, token)
		fmt.Fprint(w, token)
	case token == "" && known && user != "":
		fmt.Fprint(w, user)
	default:
		w.Header().Set("WWW-Authenticate", "NTLM")
		w.WriteHeader(http.StatusUnauthorized)
	}
}

func signInApp() app { return httpApp((&signInServer{header: "Authorization"}).serve) }

// newClient returns the rig as another client sees it, with connections of its own.
func (r *rig) newClient() *rig {
	other := &rig{T: r.T, front: r.front}
	other.speak(config.HTTP)
	r.Cleanup(other.client.CloseIdleConnections)
	return other
}

func (r *rig) ask(method string, headers ...string) response {
	var body io.Reader
	if method == http.MethodPost {
		body = strings.NewReader("body")
	}
	return r.do(r.request(method, "/", body, headers...))
}

// signIn takes credentials up to their token, such as "Authorization: NTLM".
func (r *rig) signIn(method, credentials, user string, headers ...string) {
	r.Helper()
	r.want(r.ask(method, append(headers, credentials+" hello")...), 401, "go on\n")
	r.want(r.ask(method, append(headers, credentials+" "+user)...), 200, user)
}

func TestSignedInConnectionServesOnlyItsClient(t *testing.T) {
	t.Parallel()
	for _, back := range []config.Scheme{config.HTTP, config.HTTPS, config.H2C} {
		for _, way := range []string{"direct", "through a peer"} {
			for method, scheme := range map[string]string{"GET": "NTLM", "POST": "negotiate", "PROPFIND": "Kerberos"} {
				t.Run(fmt.Sprint(back, " ", way, " ", method), func(t *testing.T) {
					r := newRig(t, back, signInApp())
					if way != "direct" {
						r.behindPeer()
					}
					ann, bob, stranger := r.newClient(), r.newClient(), r.newClient()
					ann.signIn(method, "Authorization: "+scheme, "ann")
					r.want(stranger.ask(method), 401, "")
					bob.signIn(method, "Authorization: "+scheme, "bob")
					for _, later := range []string{"GET", "POST"} {
						r.want(stranger.ask(later), 401, "")
						r.want(ann.ask(later), 200, "ann")
						r.want(bob.ask(later), 200, "bob")
					}
				})
			}
		}
	}
}

func TestSignInOutlastsTheIdleTimeOfSharedConnections(t *testing.T) {
	t.Parallel()
	r := newRig(t, config.HTTP, signInApp())
	r.signIn("POST", "Authorization: NTLM", "ann")
	time.Sleep(upstream.IdleConnTimeout + 100*time.Millisecond)
	r.want(r.ask("POST"), 200, "ann")
}

func TestCredentialsThatARouteAddsSignInOneClientsConnection(t *testing.T) {
	r := newRig(t, config.HTTP, httpApp((&signInServer{header: "Proxy-Authorization"}).serve),
		with("middlewares: {request: {set_headers: {Proxy-Authorization: $header(Proxy-Authorization)}}}"))
	r.signIn("GET", "Proxy-Authorization: NTLM", "ann")
	r.want(r.newClient().ask("GET"), 401, "")
}

func TestOnASharedClientConnectionEachRequestSignsIn(t *testing.T) {
	for name, c := range map[string]struct {
		front    config.Scheme
		settings string
		ann, bob []string
	}{
		"HTTP/2":                   {front: config.H2C},
		"trusted proxy":            {config.HTTP, "trusted_proxies: [127.0.0.1]", []string{"X-Forwarded-For: 192.0.2.1"}, []string{"X-Forwarded-For: 192.0.2.2"}},
		"trusted proxy, no header": {front: config.HTTP, settings: "trusted_proxies: [127.0.0.1]"},
		"other proxy":              {config.HTTP, "", []string{"Via: 1.1 cache"}, []string{"Via: 1.1 cache"}},
	} {
		for _, way := range []string{"direct", "through a peer"} {
			t.Run(name+" "+way, func(t *testing.T) {
				r := newRig(t, config.HTTP, signInApp())
				if c.settings != "" {
					r.configure(c.settings)
				}
				if way != "direct" {
					r.behindPeer()
				}
				r.speak(c.front)
				for _, method := range []string{"GET", "POST"} {
					r.signIn(method, "Authorization: NTLM", "ann", c.ann...)
					r.want(r.ask(method, c.bob...), 401, "")
				}
			})
		}
	}
}

func TestSignInsOfTwoPeopleBehindAProxyMayInterleave(t *testing.T) {
	r := newRig(t, config.HTTP, signInApp())
	r.configure("trusted_proxies: [127.0.0.1]")
	const ann, bob = "X-Forwarded-For: 192.0.2.1", "X-Forwarded-For: 192.0.2.2"
	r.want(r.ask("GET", ann, "Authorization: NTLM hello"), 401, "go on\n")
	r.want(r.ask("GET", bob, "Authorization: NTLM bob"), 401, "") // the challenge was not his
	r.signIn("GET", "Authorization: NTLM", "bob", bob)
	r.want(r.ask("GET", ann, "Authorization: NTLM ann"), 200, "ann")
}

func TestChallengeThatOvertakesTheBodyKeepsBothConnections(t *testing.T) {
	challenged := make(chan struct{}, 1)
	r := newRig(t, config.HTTP, tcpApp(func(conn net.Conn) {
		in := bufio.NewReader(conn)
		for step := 1; ; step++ {
			req, err := http.ReadRequest(in)
			if err != nil {
				return
			}
			fmt.Fprintf(conn, "HTTP/1.1 401 Unauthorized\r\nWWW-Authenticate: NTLM challenge\r\nContent-Length: 1\r\n\r\n%d", step)
			if req.Method == http.MethodPost {
				challenged <- struct{}{}
			}
			_, _ = io.Copy(io.Discard, req.Body)
		}
	}))
	c := r.raw("POST / HTTP/1.1\r\nHost: app.test\r\nAuthorization: NTLM hello\r\nContent-Length: 4\r\n\r\nbo")
	receive(t, challenged)
	time.Sleep(100 * time.Millisecond) // for the challenge to get ahead
	r.want(c.send("dy").readResponse("POST"), 401, "1")
	r.want(c.send("GET / HTTP/1.1\r\nHost: app.test\r\nAuthorization: NTLM ann\r\n\r\n").readResponse("GET"), 401, "2")
}

func TestSignedInConnectionEndsWithItsClientAndWithTheRun(t *testing.T) {
	for name, end := range map[string]func(*rig, *rawClient){
		"the client leaves":  func(_ *rig, c *rawClient) { c.conn.Close() },
		"the service pauses": func(r *rig, _ *rawClient) { r.sleep(); equal(r, r.engine.Count(r.id, fake.Pause), 1) },
	} {
		for _, way := range []string{"direct", "through a peer"} {
			t.Run(name+" "+way, func(t *testing.T) {
				var open atomic.Int32
				r := newRig(t, config.HTTP, tcpApp(func(conn net.Conn) {
					open.Add(1)
					defer open.Add(-1)
					in := bufio.NewReader(conn)
					for _, err := http.ReadRequest(in); err == nil; _, err = http.ReadRequest(in) {
						fmt.Fprint(conn, okHead+"Content-Length: 0\r\n\r\n")
					}
				}), func(r *rig) { r.Sleep.StopMethod = config.Pause })
				if way != "direct" {
					r.behindPeer()
				}
				c := r.raw("GET / HTTP/1.1\r\nHost: app.test\r\nAuthorization: Negotiate ticket\r\n\r\n")
				r.want(c.readResponse("GET"), 200, "")
				testenv.Eventually(t, "only the client's connection is open", func() bool { return open.Load() == 1 })
				end(r, c)
				testenv.Eventually(t, "it is closed", func() bool { return open.Load() == 0 })
			})
		}
	}
}

func TestConnectionThatIsSignedInToTheAuthServerAdmitsNoOtherClient(t *testing.T) {
	byRoute := with("middlewares: {forward_auth: {route: auth, auth_endpoint: /}}")
	newAuthRig := func(t *testing.T) *rig {
		t.Helper()
		return newRig(t, config.HTTP, signInApp(), func(r *rig) { r.Alias = "auth" })
	}
	for name, guarded := range map[string]func(*testing.T) *rig{
		"by address": func(t *testing.T) *rig {
			t.Helper()
			address := authServer(t, (&signInServer{header: "Authorization"}).serve)
			return newRig(t, config.HTTP, httpApp(hello), with("middlewares: {forward_auth: {address: '"+address+"/check'}}"))
		},
		"by route": func(t *testing.T) *rig {
			t.Helper()
			r := newRig(t, config.HTTP, httpApp(hello), byRoute)
			r.publish(r.Route, newAuthRig(t).Route)
			return r
		},
		"on another node": func(t *testing.T) *rig {
			t.Helper()
			r, standby := newRig(t, config.HTTP, httpApp(hello), byRoute), namedRoute("auth")
			standby.Owner, standby.Sleep = fixedOwner{NewPeer(t.Context(), "owner", r.linkTo(newAuthRig(t).proxy))}, config.DefaultSleep()
			r.publish(r.Route, standby)
			return r
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := guarded(t)
			if name == "on another node" {
				r.wake() // there, a visitor who is checked again after a wake has to sign in again
			}
			r.want(r.ask("GET", "Authorization: NTLM hello"), 401, "go on\n")
			r.want(r.ask("GET", "Authorization: NTLM ann"), 200, "hello")
			r.want(r.newClient().ask("GET"), 401, "")
		})
	}
}

// twoReplicas is a service that leases two others in turn.
type twoReplicas struct {
	Service
	replicas [2]*rig
	turn     atomic.Int32
}

func (s *twoReplicas) Lease(ctx context.Context, _ *config.Route) (watcher.Lease, error) {
	replica := s.replicas[s.turn.Add(1)%2]
	return replica.service.Lease(ctx, replica.Route.Route)
}

func TestClientStaysWithTheReplicaThatItSignedInTo(t *testing.T) {
	r := newRig(t, config.HTTP, signInApp())
	route := r.Route
	route.Service = &twoReplicas{Service: r.service, replicas: [2]*rig{r, newRig(t, config.HTTP, signInApp())}}
	r.publish(route)
	r.signIn("GET", "Authorization: NTLM", "ann")
	r.want(r.ask("GET"), 200, "ann")
}
