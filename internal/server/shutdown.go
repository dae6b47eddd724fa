package server

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"dormouse/internal/cluster"
	"dormouse/internal/state"
)

const (
	// releaseAllTimeout bounds releasing every claim, or handing every tenant over, at shutdown.
	releaseAllTimeout = 5 * time.Minute
	// peerIdleWait is longer than the time for which peers keep an idle connection.
	peerIdleWait = 2 * time.Second
	// takeoverTimeout is how long a drain waits for other nodes to take over its claims. Safety does not depend on that wait.
	takeoverTimeout      = time.Minute
	takeoverPollInterval = 100 * time.Millisecond
)

// shutDown leaves the cluster, lets open requests finish, gives up the shared engines, takes the last
// snapshots, and closes the server. With drain_on_exit it releases every claim before those
// snapshots, unless the tenants have been handed over. It returns only the error of that release.
func (s *Server) shutDown(ctx context.Context) (err error) {
	handedOver := s.divertClients(ctx)
	s.drainRequests(ctx)
	if s.node != nil {
		s.node.ReleaseEngines(ctx)
	}
	if s.current().DrainOnExit && !handedOver {
		s.log.Info("releasing every claim")
		releaseCtx, cancel := context.WithTimeout(ctx, releaseAllTimeout)
		defer cancel()
		err = s.tenants.Drain(releaseCtx)
	}
	s.snapshotAll(ctx)
	s.close()
	s.log.Info("stopped")
	return err
}

// drainRequests stops accepting clients, and waits up to drain_timeout for open requests and connections.
// All other parts keep running meanwhile, so a request that is held still gets its wake.
func (s *Server) drainRequests(ctx context.Context) {
	s.log.Info("draining", "limit", s.current().DrainTimeout.String())
	ctx, cancel := context.WithTimeout(ctx, s.current().DrainTimeout)
	defer cancel()
	var draining errgroup.Group
	for _, drain := range s.drains {
		draining.Go(func() error { return drain(ctx) })
	}
	if errors.Is(draining.Wait(), context.DeadlineExceeded) {
		s.log.Warn("closed connections that outlasted drain_timeout")
	}
}

// snapshotAll takes a snapshot of each tenant that is in a container or has a snapshot pending. It
// waits for at most snapshot_timeout, and does nothing if that is 0. A failure is only logged.
func (s *Server) snapshotAll(ctx context.Context) {
	if s.current().SnapshotTimeout == 0 {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, s.current().SnapshotTimeout)
	defer cancel()
	if err := s.state.SyncAll(ctx, state.OnShutdown); err != nil {
		s.log.Warn("some state is not in its sink; it stays on this disk, and goes there after the next start", "error", err)
	}
}

// drainNode stops this node from getting new tenants, hands its tenants over to the other nodes, and waits up
// to takeoverTimeout for them to take the claims over, which need not succeed. If no other node can take
// tenants, it fails and changes nothing. If a handover fails, it fails and the node stays draining.
func (s *Server) drainNode(ctx context.Context) error {
	members, err := s.node.Members(ctx)
	if err != nil {
		return err
	}
	if !slices.ContainsFunc(members, func(m cluster.Member) bool { return m.ID != s.node.ID && m.Live() && !m.Stopped && !m.Draining }) {
		return fmt.Errorf("drain this node: %w", cluster.ErrNoNode)
	}
	if err := s.node.SetDraining(ctx, true); err != nil {
		return err
	}
	s.log.Info("handing this node's tenants over")
	s.tenants.SetLeaving(true)
	for keys := s.node.Tenants(); len(keys) > 0; keys = s.node.Tenants() {
		if err := s.tenants.HandOver(ctx, keys); err != nil {
			return fmt.Errorf("%w; it stays here, and the node takes no new claims until it is resumed", err)
		}
	}
	for deadline := time.Now().Add(takeoverTimeout); time.Now().Before(deadline) && ctx.Err() == nil; time.Sleep(takeoverPollInterval) {
		if orphans, _ := s.store.Orphans(ctx, 1); len(orphans)+len(s.tenants.View().Containers) == 0 {
			break
		}
	}
	return nil
}

// divertClients turns this node's clients towards the other nodes before a shutdown, without failing a request: it stops
// accepting connections for HTTP, HTTPS and peers' requests, and then waits for peerIdleWait. With drain_on_exit it first
// hands its tenants over, and reports whether that succeeded. Outside a cluster it does nothing.
func (s *Server) divertClients(ctx context.Context) (handedOver bool) {
	if !s.inCluster() {
		return false
	}
	if s.current().DrainOnExit {
		ctx, cancel := context.WithTimeout(ctx, releaseAllTimeout)
		defer cancel()
		err := s.drainNode(ctx)
		if handedOver = err == nil; !handedOver {
			s.log.Warn("cannot hand the tenants over", "error", err)
		}
	}
	s.proxy.Leave()
	s.node.Listen(cluster.Requests).Close()
	var closing sync.WaitGroup
	for _, l := range []net.Listener{s.listeners.http, s.listeners.https} {
		if l != nil {
			closing.Go(func() { closeWithoutReset(l) })
		}
	}
	closing.Wait()
	time.Sleep(peerIdleWait)
	return handedOver
}
