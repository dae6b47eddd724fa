package watcher

import (
	"context"
	"fmt"
	"time"

	"dormouse/config"
)

// Lease keeps a service awake until it is returned.
type Lease struct {
	*Target
	// Tenure, if set, is a context that ends when the lease must be given up, even if its user has not finished.
	Tenure context.Context

	service  *Service // nil for a target that never sleeps
	entry    int      // its index in the service's lease table
	quiet    bool
	onReturn func()
}

// Under returns a copy of the lease that must be given up when tenure ends, and that calls returned after it
// has been returned. Both replace any that the lease had. It is for passing a lease on.
func (l Lease) Under(tenure context.Context, returned func()) Lease {
	l.Tenure, l.onReturn = tenure, returned
	return l
}

// Return gives the lease back, which restarts the service's idle clock unless
// the lease is quiet. It must be called exactly once.
func (l Lease) Return() {
	if s := l.service; s != nil {
		s.mu.Lock()
		if l.quiet {
			s.releaseQuietLeaseLocked()
		} else {
			s.idle.restartLocked(time.Now(), "")
			s.leases.removeEntryLocked(l.entry)
			s.releaseLeaseLocked()
		}
		s.mu.Unlock()
	}
	if l.onReturn != nil {
		l.onReturn()
	}
}

// Doubt reports that the lease's target did not respond. The target ends, its replica serves no further lease until it has
// passed a new probe, and the container is inspected. It does nothing if the target has already ended or never sleeps.
func (l Lease) Doubt() {
	if s := l.service; s != nil {
		s.withLock(func() { s.discardTargetLocked(l.Target) })
	}
}

// leaseRequest is a lease that has been asked for, and not yet granted.
type leaseRequest struct {
	readyCondition
	// passive is set if the request must not begin a wake.
	passive bool
	// dependent is set if the request comes from a service that depends on this one. It has a copy of that service's settings.
	dependent *config.Sleep
	visitor   Visitor
}

// Lease wakes the service if need be, and returns a lease once the app is ready on
// route. If ctx ends first, Lease fails, but the wake goes on.
func (s *Service) Lease(ctx context.Context, route *config.Route) (Lease, error) {
	return s.acquireLease(ctx, leaseRequest{readyCondition: readyCondition{route: route}})
}

// LeaseIfAwake is like [Service.Lease], except that it fails with [ErrAsleep] rather than begin a wake. It
// does wait for a wake that is under way.
func (s *Service) LeaseIfAwake(ctx context.Context, route *config.Route) (Lease, error) {
	return s.acquireLease(ctx, leaseRequest{readyCondition: readyCondition{route: route}, passive: true})
}

// Hold is like [Service.Lease], for a caller that needs the service ready, but no particular route to it.
func (s *Service) Hold(ctx context.Context) (Lease, error) {
	var req leaseRequest
	s.withLock(func() { req.readyCondition = s.spec.defaultCondition() })
	return s.acquireLease(ctx, req)
}

// Wake wakes the service, cancelling any back-off after failed wakes, and returns once it is ready. It
// restarts the idle clock, also of a service that was awake.
func (s *Service) Wake(ctx context.Context) error {
	s.withLock(func() { s.failures.retryAt = time.Time{} })
	lease, err := s.Hold(ctx)
	if err == nil {
		lease.Return()
	}
	return err
}

// acquireLease grants a lease at once if the service meets req's condition. Otherwise it waits until the service
// does, and begins a wake for that, or fails with [ErrAsleep] if req is passive. It fails with [ErrQueueFull] if
// max_held requests are waiting, except for a dependent, which also gets only an empty lease.
func (s *Service) acquireLease(ctx context.Context, req leaseRequest) (Lease, error) {
	req.visitor = visitorOf(ctx)
	s.mu.Lock()
	defer s.mu.Unlock()
	if r := s.run; r != nil && r.dependenciesReady {
		if c := r.checks[req.readyCondition]; c != nil && c.hasPassedLocked() {
			s.leases.count++
			return s.newLeaseLocked(c.picker.nextLocked(), &req), nil
		}
	}
	if req.passive && s.run == nil && s.sleep.queuedRequest == nil {
		return Lease{}, ErrAsleep
	}
	if req.dependent == nil && s.leases.waiting >= s.spec.Sleep.MaxHeld {
		return Lease{}, fmt.Errorf("wake %q: %w", s.spec.Name, ErrQueueFull)
	}

	// A waiter counts as a lease, so that the service cannot sleep before it has served the waiter.
	s.leases.count++
	s.leases.waiting++
	target, err := s.awaitTargetLocked(ctx, req)
	s.leases.waiting--
	if err != nil {
		s.releaseLeaseLocked()
		return Lease{}, fmt.Errorf("wake %q: %w", s.spec.Name, err)
	}
	return s.newLeaseLocked(target, &req), nil
}

// newLeaseLocked returns the lease for a request that has already been counted, and records its visitor.
// A dependent gets an empty lease that is not to be returned, since it already has one that keeps the service awake.
func (s *Service) newLeaseLocked(target *Target, req *leaseRequest) Lease {
	if req.dependent != nil {
		s.releaseLeaseLocked()
		return Lease{}
	}
	return Lease{Target: target, service: s, entry: s.leases.addEntryLocked(req.visitor)}
}

// releaseLeaseLocked lowers the count of leases by one. After the last lease, the service may sleep.
func (s *Service) releaseLeaseLocked() {
	s.leases.count--
	if s.leases.count == 0 {
		s.reconcileLocked()
	}
}

// awaitTargetLocked waits for a stop under way to finish, wakes the service unless req is passive, and returns a target once
// req's condition is met, or nil for a job that has completed. It fails if the wake or the check does, the service is
// removed, or ctx ends, and at the latest shortly after the wake timeout. It releases the lock while it waits.
func (s *Service) awaitTargetLocked(ctx context.Context, req leaseRequest) (*Target, error) {
	// A stop has a timeout of its own, and does not count against the wake's.
	for s.state == Stopping && !s.removed {
		if req.dependent == nil && !req.passive {
			s.sleep.queuedRequest = new(req) // a wake follows the stop, even if this client has left by then
		}
		if err := s.awaitChangeLocked(ctx, nil); err != nil {
			return nil, err
		}
	}
	// A wake fails sooner than this, and with a better reason. This limit is for a
	// container that somebody else keeps stopping, so that one wake follows another.
	deadline := s.history.wakeClockLocked().Add(s.wakeTimeoutLocked(req.dependent) + maxHeldBackoff + time.Second)

	var r *run
	var c *check
	for {
		switch {
		case s.removed:
			return nil, ErrGone
		case req.condition == config.Completed && s.deps.completed:
			return nil, nil
		case c != nil && c.hasPassedLocked() && r.dependenciesReady && (req.route == nil || c.ctx.Err() == nil):
			return c.picker.nextLocked(), nil // without a route, it is enough that the condition was met once
		case c != nil && c.err != nil:
			return nil, c.err
		case r != nil && r.err != nil:
			return nil, r.err
		case s.run == nil && req.passive:
			return nil, ErrAsleep
		case s.run == nil:
			if err := s.beginWakeLocked(req); err != nil {
				return nil, err
			}
		}
		r = s.run
		s.wakeDependenciesOfAdoptedLocked(r)
		req.readyCondition = s.spec.currentCondition(req.readyCondition)
		c = s.ensureCheckLocked(req.readyCondition)
		c.addClientHostLocked(HostOf(ctx))
		if c.hasPassedLocked() && r.dependenciesReady {
			continue
		}
		left := deadline.Sub(s.history.wakeClockLocked())
		if left <= 0 {
			return nil, ErrTimeout
		}
		if err := s.awaitChangeLocked(ctx, time.After(left)); err != nil {
			return nil, err
		}
	}
}

// LeaseQuietly returns a lease that neither wakes the service nor keeps it awake. It never waits: it fails with
// [ErrAsleep] if the app is not ready on route now, or if a sleep is due. It begins to probe a route of an awake
// service that has not been probed yet. The lease's Tenure ends when the service sleeps.
func (s *Service) LeaseQuietly(route *config.Route) (Lease, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.run == nil || !s.run.started {
		return Lease{}, ErrAsleep
	}
	c := s.ensureCheckLocked(readyCondition{route: route})
	// No quiet lease is granted once a sleep is due, or a series of them would delay the sleep.
	if at, ok := s.sleepDeadlineLocked(); !c.hasPassedLocked() || ok && s.leases.count == 0 && !time.Now().Before(at) {
		return Lease{}, ErrAsleep
	}
	s.leases.quiet++
	return Lease{Target: c.picker.nextLocked(), Tenure: s.run.ctx, service: s, quiet: true}, nil
}

// releaseQuietLeaseLocked lowers the count of quiet leases. After the last one, a sleep that waited for them goes ahead.
func (s *Service) releaseQuietLeaseLocked() {
	s.leases.quiet--
	if s.leases.quiet == 0 && s.idle.awaitingQuietLeases {
		s.resetTimerLocked()
	}
}
