package server

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"time"

	"dormouse/internal/api/sablier"
	"dormouse/internal/cluster"
)

const (
	apiHeaderBytes   = 128 << 10
	apiHeaderTimeout = 10 * time.Second
	// apiRequestTimeout includes reading the body, which net/http does even for a request that is refused. Uploads extend it.
	apiRequestTimeout = 30 * time.Second
	// apiCallTimeout leaves an hour for the response after the longest command that a tenant can run.
	apiCallTimeout = 25 * time.Hour
	apiKeepAlive   = 2 * time.Minute
)

// listeners are the server's own listeners, as opposed to those of TCP and UDP routes. https, sablier and peer may be nil.
type listeners struct {
	http, https, admin, sablier, peer net.Listener
	// logAttrs has the name and address of each listener that is open.
	logAttrs []slog.Attr
}

// listen opens the HTTP, HTTPS, admin, Sablier and peer listeners, except those that have no address in the settings.
func (s *Server) listen(ctx context.Context) error {
	settings := s.current()
	for _, wanted := range []struct {
		name, address string
		listener      *net.Listener
	}{
		{"http", settings.HTTP, &s.listeners.http},
		{"https", settings.HTTPS, &s.listeners.https},
		{"admin", settings.Admin, &s.listeners.admin},
		{"sablier", settings.Sablier, &s.listeners.sablier},
		{"peer", settings.Cluster.Peer, &s.listeners.peer},
	} {
		if wanted.address == "" {
			continue
		}
		l, err := listenTCP(ctx, wanted.address)
		if err != nil {
			return fmt.Errorf("open the %s listener: %w; choose another address with --%[1]s", wanted.name, err)
		}
		s.atClose(func() { l.Close() })
		*wanted.listener = l
		s.listeners.logAttrs = append(s.listeners.logAttrs, slog.String(wanted.name, l.Addr().String()))
	}
	return nil
}

// listenTCP opens a TCP listener that closeWithoutReset can close.
func listenTCP(ctx context.Context, address string) (net.Listener, error) {
	var plain net.ListenConfig
	plain.SetMultipathTCP(false) // a multipath socket takes no packet filter, which closeWithoutReset needs
	return plain.Listen(ctx, "tcp", address)
}

// serve runs a listener's accept loop in the background. If the loop fails, the server shuts down.
func (s *Server) serve(loop func(net.Listener) error, l net.Listener) {
	s.background.Go(func() {
		if err := loop(l); err != nil && !errors.Is(err, http.ErrServerClosed) {
			s.fail(err)
		}
	})
}

// fail makes [Server.Wait] shut the server down and return err, unless an earlier failure has done so. It does not block.
func (s *Server) fail(err error) {
	select {
	case s.failed <- err:
	default:
	}
}

// serveAPI serves handler on l in the background, with the API's size limits and timeouts, until the server closes.
func (s *Server) serveAPI(l net.Listener, handler http.Handler) *http.Server {
	server := &http.Server{
		Handler: handler, MaxHeaderBytes: apiHeaderBytes,
		ReadHeaderTimeout: apiHeaderTimeout, ReadTimeout: apiRequestTimeout, WriteTimeout: apiCallTimeout, IdleTimeout: apiKeepAlive,
		ErrorLog: slog.NewLogLogger(s.log.Handler(), slog.LevelWarn),
	}
	s.atClose(func() { server.Close() })
	s.serve(server.Serve, l)
	return server
}

// serveSablier serves Sablier's API on l, subscribes it to events for its anti-affinities, and has a shutdown wait for its
// calls. In a cluster it also serves that API to peers, and forwards calls to the node that owns the services.
func (s *Server) serveSablier(l net.Listener) {
	api := &sablier.Server{Services: s.catalog.Bookable, Page: s.page.Load}
	s.Subscribe(api.Observe)
	handler := api.Handler()
	if s.inCluster() {
		s.drains = append(s.drains, s.serveAPI(s.node.Listen(cluster.Sablier), handler).Shutdown)
		handler = s.forwardToEngineOwner(handler)
	}
	s.drains = append(s.drains, s.serveAPI(l, handler).Shutdown)
}
