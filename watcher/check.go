package watcher

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"dormouse/config"
	"dormouse/provider"
)

// readyCondition is what a lease waits for: either that the app is ready on a route, or one of
// Compose's conditions. Each is checked separately, so that one silent port delays no other.
type readyCondition struct {
	route     *config.Route
	condition config.Condition
}

// defaultCondition returns the condition under which the service as a whole counts as
// ready: that of its first route, or being healthy if it has no route.
func (spec *Spec) defaultCondition() readyCondition {
	if len(spec.Routes) > 0 {
		return readyCondition{route: spec.Routes[0]}
	}
	return readyCondition{condition: config.Healthy}
}

// check finds the targets that meet one condition during one run, for all the leases that need them.
// It probes each replica separately, so a replica that comes or goes disturbs no connection to another.
// The check passes when the first replica does. A single container is a set of one replica.
type check struct {
	readyCondition
	ctx    context.Context
	cancel context.CancelFunc
	// deadline is when the check fails if no replica has passed.
	deadline time.Time

	replicas map[string]*replica // by ID
	picker   roundRobin          // has the targets of the replicas that have passed

	err          error    // set once the check has failed
	lastProbeErr error    // why the latest probe failed
	clientHosts  []string // the hosts that waiting clients have asked for, the newest first
}

// replica is the state of one container within a check.
type replica struct {
	ctx    context.Context
	cancel context.CancelFunc
	target *Target // set once its probe has passed
	err    error   // set once its probe has failed for good
}

func (c *check) hasPassedLocked() bool { return len(c.picker.targets) > 0 }

// ensureCheckLocked returns the current run's check for cond. If there is none, it
// creates the check, which starts as soon as the container has been started.
func (s *Service) ensureCheckLocked(cond readyCondition) *check {
	c := s.run.checks[cond]
	if c == nil {
		c = &check{readyCondition: cond, replicas: map[string]*replica{}}
		c.ctx, c.cancel = context.WithCancel(s.run.ctx)
		s.run.checks[cond] = c
		if s.run.started {
			s.startCheckLocked(c)
		}
	}
	return c
}

// startCheckLocked begins to probe the replicas. The check's deadline is the wake's, or a whole wake timeout
// from now if the service is Ready.
func (s *Service) startCheckLocked(c *check) {
	c.deadline = s.run.began.Add(s.run.timeout)
	if s.state == Ready {
		c.deadline = time.Now().Add(s.run.timeout)
	}
	s.syncReplicasLocked(c)
}

// replicasOf returns a container's replicas. A container without replicas is its own only
// replica. That has an empty ID, since [Service.SetID] may change the container's ID during a run.
func replicasOf(container provider.Container) []provider.Container {
	if len(container.Replicas) > 0 {
		return container.Replicas
	}
	container.ID = ""
	return []provider.Container{container}
}

// syncReplicasLocked drops the check's replicas that the engine no longer reports, begins to probe those that are new, and updates
// the check. A new replica passes without a probe if its address is remembered, or if the condition is only that it has started.
func (s *Service) syncReplicasLocked(c *check) {
	containers := replicasOf(s.container)
	for id := range c.replicas {
		if !slices.ContainsFunc(containers, func(container provider.Container) bool { return container.ID == id }) {
			s.dropReplicaLocked(c, id)
		}
	}
	for _, container := range containers {
		if c.replicas[container.ID] != nil {
			continue
		}
		r := &replica{}
		r.ctx, r.cancel = context.WithCancel(c.ctx)
		c.replicas[container.ID] = r
		if address, known := s.probes.addresses[replicaKey{c.readyCondition, container.ID}]; known || c.condition == config.Started {
			r.target = s.newTargetLocked(r.ctx, address)
		} else {
			s.probeReplicaLocked(c, container)
		}
	}
	s.updateCheckLocked(c)
}

// probeReplicaLocked probes one replica in the background until it passes, fails or reaches the check's
// deadline, and then updates the check. A replica that passes gets a target, and its address is remembered.
// While another has passed, a timeout only restarts the probing.
func (s *Service) probeReplicaLocked(c *check, container provider.Container) {
	r, timeout, deadline := c.replicas[container.ID], s.run.timeout, c.deadline
	if c.hasPassedLocked() {
		deadline = time.Now().Add(timeout)
	}
	s.watcher.background.Go(func() {
		ctx, cancel := context.WithDeadline(r.ctx, deadline)
		defer cancel()
		address, err := s.probeUntilReady(ctx, c, container, timeout)

		s.mu.Lock()
		defer s.mu.Unlock()
		switch {
		case r.ctx.Err() != nil: // the replica has been dropped, or the run has ended
			return
		case err == nil:
			s.probes.addresses[replicaKey{c.readyCondition, container.ID}] = address
			r.target = s.newTargetLocked(r.ctx, address)
		case !errors.Is(err, context.DeadlineExceeded):
			r.err = err
		case c.hasPassedLocked(): // other replicas serve the clients, so this one may take as long as it needs
			s.probeReplicaLocked(c, container)
		default:
			r.err = fmt.Errorf("%w after %s: %w; check the app and its port, or raise wake_timeout", ErrTimeout, timeout, c.lastProbeErr)
		}
		s.updateCheckLocked(c)
	})
}

// updateCheckLocked derives the check's outcome from its replicas. The check passes if any replica has
// passed, which ends the wake of a Starting service and makes it Ready. It fails if all replicas have
// failed. If it has lost its last target, a new check replaces it.
func (s *Service) updateCheckLocked(c *check) {
	var targets []*Target
	var failures []error
	for _, id := range slices.Sorted(maps.Keys(c.replicas)) {
		if r := c.replicas[id]; r.target != nil {
			targets = append(targets, r.target)
		} else if r.err != nil {
			failures = append(failures, r.err)
		}
	}
	switch {
	case len(targets) > 0:
		c.picker.targets = targets
		if s.state == Starting {
			s.recordWakeSuccessLocked()
			s.recordActivityLocked("becoming ready")
			s.setStateLocked(Ready)
		}
		s.broadcastLocked()
	case c.hasPassedLocked(): // its last target is gone, so leases must wait for a new check
		s.dropCheckLocked(c)
		s.ensureCheckLocked(c.readyCondition)
	case len(failures) == len(c.replicas):
		s.failCheckLocked(c, failures[0])
	}
}

// failCheckLocked fails the leases that wait for the check, and drops it. If it was the last check of a
// service that is Starting, the whole run fails. Otherwise it emits an [EventTrouble].
func (s *Service) failCheckLocked(c *check, err error) {
	c.err = err
	s.dropCheckLocked(c)
	if s.state == Starting && len(s.run.checks) == 0 {
		s.failRunLocked(err)
	} else {
		s.emitTroubleLocked("a part of the service does not answer", err)
	}
}

// dropCheckLocked ends a check with its probes and targets, so that the next lease checks its condition afresh.
func (s *Service) dropCheckLocked(c *check) {
	for id := range c.replicas {
		s.dropReplicaLocked(c, id)
	}
	c.cancel()
	delete(s.run.checks, c.readyCondition)
	s.broadcastLocked()
}

// dropReplicaLocked ends a replica's probe or target, and forgets that it passed. The caller updates or drops the check.
func (s *Service) dropReplicaLocked(c *check, id string) {
	c.replicas[id].cancel()
	delete(c.replicas, id)
	delete(s.probes.addresses, replicaKey{c.readyCondition, id})
}

// discardTargetLocked stops giving a target to leases, and asks for a refresh. Its replica is probed again:
// at once if there are other replicas, and otherwise for the next lease. A target that has already ended is ignored.
func (s *Service) discardTargetLocked(target *Target) {
	if s.run == nil || target == nil {
		return
	}
	for _, c := range s.run.checks {
		for id, r := range c.replicas {
			if r.target != target {
				continue
			}
			if len(c.replicas) == 1 {
				s.dropCheckLocked(c)
			} else {
				s.dropReplicaLocked(c, id)
				s.syncReplicasLocked(c)
			}
			s.requestRefreshLocked()
			return
		}
	}
}
