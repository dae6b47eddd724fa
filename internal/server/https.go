package server

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"strings"

	"dormouse/internal/certs"
	"dormouse/internal/store"
	"dormouse/proxy"
)

// startCertificates starts the certificate manager, and returns the proxy's
// HTTPS options. Without an HTTPS listener it does nothing.
func (s *Server) startCertificates() (https proxy.HTTPS, err error) {
	l := s.listeners
	if l.https == nil {
		return https, nil
	}
	options := certs.Options{
		Dir: s.dir.path(certificatesDir), HTTP: l.http.Addr(), HTTPS: l.https.Addr(), Serves: s.servesHost, Log: s.log,
	}
	if s.store.IsPostgres() {
		options.Storage = certs.NewDatabaseStorage(s.store)
	}
	if s.certs, err = certs.New(s.current().TLS, options); err != nil {
		return https, fmt.Errorf("set up HTTPS: %w", err)
	}
	s.atClose(s.certs.Close)
	return proxy.HTTPS{
		Port: l.https.Addr().(*net.TCPAddr).AddrPort().Port(), Config: s.certs.TLSConfig(), Covers: s.certs.Covers, Challenge: s.certs.ServeChallenge,
	}, nil
}

// servesHost reports whether this node or a peer has a route for host, so that a certificate may be ordered for it.
// exact says that the route names the whole host, and not only its first label. A tenant's host counts only if the
// tenant exists, even where a first request would create it, since anyone can make names up.
func (s *Server) servesHost(ctx context.Context, host string) (served, exact bool) {
	if served, exact = s.proxy.Serves(host); exact {
		return true, true
	}
	if s.inCluster() {
		peer, exact := s.node.PeerForHost(host)
		if exact {
			return true, true
		}
		served = served || peer != nil
	}
	for _, w := range s.tenants.RoutedWorkloads() {
		if w.Route.Host == host {
			return true, true
		}
		if !strings.Contains(w.Route.Host, "{") {
			continue
		}
		if id, _, ok := w.Route.Tenant(host, new(http.Request)); ok && s.tenants.Exists(ctx, store.Key{Pool: w.ID, Tenant: id}) {
			return true, true
		}
	}
	return served, false
}
