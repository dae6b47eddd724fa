package watcher

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"dormouse/provider"
)

// spread is the part of a check that a container with replicas needs. Each
// replica is probed apart and gets a target of its own, so one that comes or
// goes disturbs no connection to another. The first to answer passes the check.
type spread struct {
	// deadline is for that first answer.
	deadline time.Time
	replicas map[string]*check
	ready    []*Target
	turn     int
}

// next returns the target for one more lease, or nil if the check has not passed.
func (c *check) next() *Target {
	if c.spread == nil || c.target == nil {
		return c.target
	}
	c.spread.turn = (c.spread.turn + 1) % len(c.spread.ready)
	return c.spread.ready[c.spread.turn]
}

// forget drops the replica that target leads to, and reports whether there was one.
func (sp *spread) forget(target *Target) bool {
	for id, replica := range sp.replicas {
		if replica.target == target {
			replica.cancel()
			delete(sp.replicas, id)
			return true
		}
	}
	return false
}

// followReplicas brings the run's checks in line with the replicas that the engine last told of.
func (s *Service) followReplicas() {
	r := s.run
	if r == nil || len(s.container.Replicas) == 0 {
		return // without any, the run is about to end
	}
	for g, c := range maps.Clone(r.checks) {
		if c.spread != nil && s.run == r {
			s.respread(g, c)
		}
	}
}

// respread probes the replicas that are new to c, and lets go of those that have left.
func (s *Service) respread(g goal, c *check) {
	left := c.spread.replicas
	c.spread.replicas = make(map[string]*check, len(s.container.Replicas))
	for _, container := range s.container.Replicas {
		replica := left[container.ID]
		if delete(left, container.ID); replica == nil {
			replica = &check{}
			replica.ctx, replica.cancel = context.WithCancel(c.ctx)
			s.probeReplica(g, c, replica, container)
		}
		c.spread.replicas[container.ID] = replica
	}
	for _, replica := range left {
		replica.cancel()
	}
	s.tally(g, c)
}

func (s *Service) probeReplica(g goal, c, replica *check, container provider.Container) {
	timeout, deadline := s.run.timeout, c.spread.deadline
	if c.target != nil {
		deadline = time.Now().Add(timeout)
	}
	s.watcher.spawn(func() {
		ctx, cancel := context.WithDeadline(replica.ctx, deadline)
		defer cancel()
		address, err := s.awaitGoal(ctx, g, c, container, timeout)

		s.mu.Lock()
		defer s.mu.Unlock()
		switch {
		case replica.ctx.Err() != nil:
			return
		case err == nil:
			replica.target = &Target{Address: address.String(), Context: replica.ctx, ReadyAt: time.Now()}
		case c.target != nil && errors.Is(err, context.DeadlineExceeded):
			// The others serve meanwhile, so nobody's wait sets it a limit.
			s.probeReplica(g, c, replica, container)
		default:
			replica.err = c.explain(err, timeout)
		}
		s.tally(g, c)
	})
}

// tally derives the check's outcome from those of its replicas.
func (s *Service) tally(g goal, c *check) {
	var ready []*Target
	var failures []error
	for _, id := range slices.Sorted(maps.Keys(c.spread.replicas)) {
		if replica := c.spread.replicas[id]; replica.target != nil {
			ready = append(ready, replica.target)
		} else if replica.err != nil {
			failures = append(failures, replica.err)
		}
	}
	switch {
	case len(ready) > 0:
		c.spread.ready = ready
		s.serve(c, ready[0])
	case c.target != nil: // the last one has gone, so there is a first answer to wait for again
		s.dropCheck(g)
		s.ask(g)
	case len(failures) > 0 && len(failures) == len(c.spread.replicas):
		s.failCheck(g, c, failures[0])
	}
}
