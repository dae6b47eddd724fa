package proxy

import (
	"net"
	"strings"
	"testing"

	"dormouse/config"
	"dormouse/proxy/internal/uri"
)

// FuzzHostName compares our reading of a request's host with the standard library's.
func FuzzHostName(f *testing.F) {
	for _, seed := range []string{"App.Test.:80", "app", "[::1]:80", "[::1]", "a:", "a:b:c", ":", ".", "]:["} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, host string) {
		got := uri.HostName(host)
		if want, _, err := net.SplitHostPort(host); err == nil && host[0] != '[' {
			equal(t, got, strings.ToLower(strings.TrimSuffix(want, ".")))
			equal(t, uri.HostName(want), got)
		}
	})
}

func TestPathThatNamesTwoTenantsReachesNeither(t *testing.T) {
	r := newRig(t, config.HTTP, httpApp(echoRequest), underPrefix)
	for _, rest := range []string{"/../bob/", "/%2e%2E/bob", "/a/../../bob", "/..%2Fbob", "/..;/bob", `/..\bob`, "/.."} {
		equal(t, r.raw("GET "+prefix+rest+" HTTP/1.1\r\nHost: app.test\r\n\r\n").readResponse("GET").status, 400)
	}
	r.wantUntouched()
}
