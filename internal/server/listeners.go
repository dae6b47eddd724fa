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
	// apiRequestTimeout takes in the body, which net/http waits for even to refuse a request. Uploads extend it.
	apiRequestTimeout = 30 * time.Second
	// apiCallTimeout leaves an hour for the answer to the longest command.
	apiCallTimeout = 25 * time.Hour
	apiKeepAlive   = 2 * time.Minute
)

// listeners are the server's own. https, sablier and peer may be nil.
type listeners struct{ http, https, admin, sablier, peer net.Listener }

func (s *Server) listen(ctx context.Context) (all listeners, err error) {
	open := func(name, address string) net.Listener {
		if address == "" || err != nil {
			return nil
		}
		l, failure := listenTCP(ctx, address)
		if failure != nil {
			err = fmt.Errorf("open the %s listener: %w; choose another address with --%s", name, failure, name)
			return nil
		}
		s.atClose(func() { l.Close() })
		s.addresses = append(s.addresses, slog.String(name, l.Addr().String()))
		return l
	}
	settings := s.current()
	all = listeners{open("http", settings.HTTP), open("https", settings.HTTPS), open("admin", settings.Admin), open("sablier", settings.Sablier), open("peer", settings.Cluster.Peer)}
	return all, err
}

func listenTCP(ctx context.Context, address string) (net.Listener, error) {
	var plain net.ListenConfig
	plain.SetMultipathTCP(false) // such a socket takes no filter, which closeGently needs
	return plain.Listen(ctx, "tcp", address)
}

// serve runs a listener's loop, whose failure ends the server.
func (s *Server) serve(loop func(net.Listener) error, l net.Listener) {
	s.working.Go(func() {
		if err := loop(l); err != nil && !errors.Is(err, http.ErrServerClosed) {
			s.fail(err)
		}
	})
}

// fail ends the server. It does not block.
func (s *Server) fail(err error) {
	select {
	case s.failed <- err:
	default:
	}
}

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

func (s *Server) serveSablier(l net.Listener) {
	api := &sablier.Server{Services: s.catalog.Bookable, Page: s.page.Load}
	s.Subscribe(api.Observe)
	handler := api.Handler()
	if s.inCluster() {
		s.drains = append(s.drains, s.serveAPI(s.node.Listen(cluster.Sablier), handler).Shutdown)
		handler = s.atEnginesOwner(handler)
	}
	s.drains = append(s.drains, s.serveAPI(l, handler).Shutdown)
}
