package proxy

import (
	"bytes"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"testing"

	"dormouse/config"
	"dormouse/internal/testenv"
)

// discardingWriter is a ResponseWriter that allocates nothing.
type discardingWriter struct {
	header http.Header
	status int
}

func (w *discardingWriter) Header() http.Header         { return w.header }
func (w *discardingWriter) WriteHeader(status int)      { w.status = status }
func (w *discardingWriter) Write(p []byte) (int, error) { return len(p), nil }

// startMinimalApp starts an app that gives the same small response to every request, and allocates nothing for it.
func startMinimalApp(b *testing.B) netip.AddrPort {
	b.Helper()
	l, err := net.Listen("tcp", "127.0.0.1:0")
	testenv.Check(b, err)
	b.Cleanup(func() { l.Close() })
	go func() {
		for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
			go func() {
				defer conn.Close()
				request, response := make([]byte, 4096), []byte("HTTP/1.1 200 OK\r\nContent-Type: text/plain\r\nContent-Length: 5\r\n\r\nhello")
				for n, err := conn.Read(request); err == nil; n, err = conn.Read(request) {
					if bytes.HasSuffix(request[:n], []byte("\r\n\r\n")) {
						_, _ = conn.Write(response)
					}
				}
			}()
		}
	}()
	return netip.MustParseAddrPort(l.Addr().String())
}

// BenchmarkSmallGet measures the handler and its round trip to the app, without net/http's server.
func BenchmarkSmallGet(b *testing.B) {
	for _, name := range []string{"listed", "guarded", "resolved"} {
		b.Run(name, func(b *testing.B) {
			address := startMinimalApp(b)
			route := Route{Route: &config.Route{Alias: "app", Scheme: config.HTTP, Host: "127.0.0.1", Port: address.Port()}}
			if name == "guarded" {
				route.Whitelist = &config.Whitelist{Allow: config.Ranges{netip.MustParsePrefix("127.0.0.0/8")}}
			}
			p := New(Options{Answered: func(string, int) {}})
			defer func() { _ = p.Shutdown(b.Context()) }()
			p.SetRoutes([]Route{route}, true)
			r := httptest.NewRequestWithContext(b.Context(), http.MethodGet, "http://app.test/page", nil)
			r.RemoteAddr, r.RequestURI = "127.0.0.1:50000", "/page"
			r.Header = http.Header{"User-Agent": {"bench"}, "Accept": {"*/*"}}
			if name == "resolved" {
				r.Host, route.Service = "tenant.test", p.statics[route.Route]
				p.resolve = func(string, *http.Request, bool) *Route { return new(route) }
			}

			w := &discardingWriter{header: http.Header{}}
			b.ReportAllocs()
			for b.Loop() {
				clear(w.header)
				p.server.Handler.ServeHTTP(w, r)
				if w.status != http.StatusOK {
					b.Fatal(w.status)
				}
			}
		})
	}
}
