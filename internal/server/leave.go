package server

import (
	"context"
	"fmt"
	"net"
	"slices"
	"sync"
	"time"

	"dormouse/internal/cluster"
)

const (
	// farewell outlasts the time for which peers keep an idle connection.
	farewell = 2 * time.Second
	// settleTimeout is how long a drain waits for other nodes to take on the claims, which is not needed for safety.
	settleTimeout = time.Minute
	settlePause   = 100 * time.Millisecond
)

// drain hands the node's tenants to the others, and keeps it from getting more.
func (s *Server) drain(ctx context.Context) error {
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
	for giveUp := time.Now().Add(settleTimeout); time.Now().Before(giveUp) && ctx.Err() == nil; time.Sleep(settlePause) {
		if orphans, _ := s.store.Orphans(ctx, 1); len(orphans)+len(s.tenants.View().Containers) == 0 {
			break
		}
	}
	return nil
}

// leave turns a node's clients towards the others before it shuts down, without
// failing a request. With drain_on_exit its tenants go too, if any node takes them.
func (s *Server) leave(ctx context.Context) (handedOver bool) {
	if !s.inCluster() {
		return false
	}
	if s.current().DrainOnExit {
		ctx, cancel := context.WithTimeout(ctx, releaseAllTimeout)
		defer cancel()
		err := s.drain(ctx)
		if handedOver = err == nil; !handedOver {
			s.log.Warn("cannot hand the tenants over", "error", err)
		}
	}
	s.proxy.Leave()
	s.node.Listen(cluster.Requests).Close()
	var closing sync.WaitGroup
	for _, l := range []net.Listener{s.listeners.http, s.listeners.https} {
		if l != nil {
			closing.Go(func() { closeGently(l) })
		}
	}
	closing.Wait()
	time.Sleep(farewell)
	return handedOver
}
