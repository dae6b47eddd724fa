package e2e

import (
	"crypto/tls"
	"fmt"
	"net/http"
	"os"
	"regexp"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"

	link "dormouse/internal/cluster"
	"dormouse/internal/testenv"
)

// adminRoutes lists them as "METHOD /path". A test of internal/api holds their description to the route table.
func adminRoutes(t *testing.T) (routes []string) {
	t.Helper()
	text, err := os.ReadFile("../internal/api/openapi.yaml")
	testenv.Check(t, err)
	var description struct{ Paths map[string]map[string]any }
	testenv.Check(t, yaml.Unmarshal(text, &description))
	for path, methods := range description.Paths {
		for method := range methods {
			routes = append(routes, strings.ToUpper(method)+" "+regexp.MustCompile(`\{\w+\}`).ReplaceAllString(path, "acme"))
		}
	}
	contains(t, fmt.Sprint(routes), "DELETE /api/v1/tenants/acme")
	return routes
}

// The peer listener asks for no token, so it must take nothing but a node.
func TestNoListenerServesAnAdminRouteWithoutTheToken(t *testing.T) {
	sablier := fmt.Sprint("127.0.0.1:", testenv.FreePort(t))
	n := newCluster(t, 1, "sablier: "+sablier, "")[0]
	n.Claim("acme")
	peer := strings.TrimPrefix(n.peer.URL, "tcp://")
	stranger := &http.Transport{TLSClientConfig: &tls.Config{ServerName: string(link.Admin), InsecureSkipVerify: true}}

	for _, route := range adminRoutes(t) {
		method, path, _ := strings.Cut(route, " ")
		posingAsANode := func(origin string) *http.Request {
			req, err := http.NewRequestWithContext(t.Context(), method, origin+path, nil)
			testenv.Check(t, err)
			req.Host, req.Header = string(link.Admin), http.Header{"Dormouse-Hops": {"1"}, "Dormouse-Hop": {"1 https 127.0.0.1:1"}}
			return req
		}
		for address, status := range map[string]int{n.Admin: http.StatusUnauthorized, n.HTTP: http.StatusNotFound, sablier: http.StatusNotFound, peer: 0} {
			if got := testenv.Send(posingAsANode("http://" + address)); got.Status != status && (address != n.Admin || path != "/healthz") {
				t.Errorf("%s on %s: got %+v; want %d", route, address, got, status)
			}
		}
		if res, err := stranger.RoundTrip(posingAsANode("https://" + peer)); err == nil {
			res.Body.Close()
			t.Errorf("%s on the peer listener: %s", route, res.Status)
		}
	}

	// It was the want of a certificate that kept them out.
	conn, err := tls.Dial("tcp", peer, stranger.TLSClientConfig)
	testenv.Check(t, err)
	defer conn.Close()
	_, err = conn.Read(make([]byte, 1))
	contains(t, fmt.Sprint(err), "certificate required")
	want(t, n.owns("acme"), true)
}
