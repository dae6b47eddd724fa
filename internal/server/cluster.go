package server

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"os"

	"dormouse/config"
	"dormouse/internal/api"
	"dormouse/internal/cluster"
	"dormouse/internal/metrics"
	"dormouse/internal/state"
)

// joinCluster registers the server as a node of the cluster, if its database is PostgreSQL, which other nodes may share.
// With SQLite it does nothing, or fails if a peer address is set.
func (s *Server) joinCluster(ctx context.Context) (err error) {
	settings := s.current().Cluster
	if !s.store.IsPostgres() {
		if settings.Peer != "" {
			return errors.New("the nodes of a cluster share a PostgreSQL database; name it with --database, or leave --peer out")
		}
		return nil
	}
	options := cluster.Options{ID: s.installation, Store: s.store, Listener: s.listeners.peer, TTL: settings.OwnershipTime, Fail: s.fail, Log: s.log}
	options.Host, _ = os.Hostname() // the name is only for display
	if options.Listener != nil {
		if options.Address, err = s.advertisedAddress(ctx); err != nil {
			return fmt.Errorf("find this node's address: %w; give it with --peer-advertise", err)
		}
	}
	if s.node, err = cluster.Join(ctx, options); err != nil {
		return err
	}
	s.atClose(s.node.Close)
	s.log.Info("joined the cluster", "node", options.ID, "address", options.Address)
	return nil
}

// advertisedAddress returns the address that peers dial: the configured one, else the peer
// listener's, else a guess at this machine's address with that listener's port.
func (s *Server) advertisedAddress(ctx context.Context) (string, error) {
	listening := s.listeners.peer.Addr().(*net.TCPAddr).AddrPort()
	if given := s.current().Cluster.Advertise; given != "" || !listening.Addr().IsUnspecified() {
		return cmp.Or(given, listening.String()), nil
	}
	// The peers reach the database too, so the local address of the connection to it is the best guess, unless that is loopback.
	local, err := s.store.LocalAddr(ctx)
	if err != nil {
		return "", err
	}
	own, _ := netip.ParseAddrPort(local.String())
	if !own.IsValid() || own.Addr().IsLoopback() {
		own = netip.AddrPortFrom(netip.MustParseAddr("127.0.0.1"), 0)
		// Connecting a UDP socket sends nothing, and picks the address of the default route.
		if conn, err := new(net.Dialer).DialContext(ctx, "udp", "192.0.2.1:9"); err == nil {
			own = conn.LocalAddr().(*net.UDPAddr).AddrPort()
			conn.Close()
		}
	}
	return netip.AddrPortFrom(own.Addr().Unmap(), listening.Port()).String(), nil
}

// inCluster reports whether the server has a peer listener, and so can have peers.
func (s *Server) inCluster() bool { return s.listeners.peer != nil }

// purgeDeletedTenants deletes the local copies of the tenants that other nodes have deleted. It must run before
// the state manager scans the disk, which would make those tenants known again.
func (s *Server) purgeDeletedTenants(ctx context.Context, local state.Local) error {
	deleted, err := s.store.PendingPurges(ctx)
	for _, key := range deleted {
		err = errors.Join(err, local.Forget(key))
	}
	return err
}

// startNode starts the node's periodic tasks and its metrics. If there is a peer listener, it also serves the
// peers' API calls, requests and streams. It does nothing with SQLite, where the server is no node.
func (s *Server) startNode(admin *api.Admin, collectors *metrics.Metrics) {
	if s.node == nil {
		return
	}
	collectors.IncludeNode(s.node)
	s.node.StartMaintenance(s.tenants, s.proxy.Hosts)
	if s.inCluster() {
		s.serveAPI(s.node.Listen(cluster.Admin), admin.PeerHandler())
		s.serve(s.proxy.ServePeers, s.node.Listen(cluster.Requests))
		s.proxy.ServePeerStreams(s.node.Listen(cluster.Streams))
	}
}

// forwardToEngineOwner returns a handler for Sablier's API that forwards each call to the peer that
// owns the engine of the first service which opts into that API, and responds with 503 if that fails.
// local handles /health, and every call for which there is no such peer.
func (s *Server) forwardToEngineOwner(local http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var peer *cluster.Peer
		var err error
		if bookable := s.catalog.Bookable(); len(bookable) > 0 && bookable[0].Share != nil && r.URL.Path != "/health" {
			peer, err = bookable[0].Share.LocateOrAcquire(r.Context())
		}
		if peer != nil {
			err = peer.Forward(w, r, cluster.Sablier)
		} else if err == nil {
			local.ServeHTTP(w, r)
		}
		if err != nil {
			http.Error(w, "The node that owns these services cannot be reached just now.", http.StatusServiceUnavailable)
		}
	})
}

// unportableWorkloadFaults returns, in a cluster, a warning for each workload whose tenants cannot move between nodes.
func unportableWorkloadFaults(settings *config.Server, workloads []*config.Workload) (faults config.Faults) {
	for _, w := range workloads {
		if settings.Cluster.Peer != "" && !w.Sync.Portable() {
			faults = append(faults, config.Fault{
				Severity: config.Warning, Place: "the workload " + w.ID + ": sync", Problem: "no other node can restore its tenants' files",
				Fix: "give it a sync.sink that all nodes reach, and leave sync.policy.on_claim on", Effect: "each tenant stays with its first node, and is down while that is",
			})
		}
	}
	return faults
}
