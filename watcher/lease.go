package watcher

import (
	"context"
	"fmt"
	"net"
	"time"

	"dormouse/config"
)

// Lease keeps a service awake until it is returned.
type Lease struct {
	*Target
	// Tenure, if set, ends when the holder has to give the lease up, finished or not.
	Tenure context.Context

	service  *Service // nil for a target that never sleeps
	line     int      // in the service's guestbook
	quiet    bool
	returned func()
}

// Under returns the lease for passing on to a holder who may keep it until
// tenure ends. Its return is reported to returned.
func (l Lease) Under(tenure context.Context, returned func()) Lease {
	l.Tenure, l.returned = tenure, returned
	return l
}

// Target is an address that has answered. All leases on one route share it, or
// one for each replica, for as long as it is good.
type Target struct {
	Address string
	// Context ends when the service sleeps or the address may have changed
	// hands. Idle connections to it must be closed then.
	Context context.Context
	// Dial, if set, stands for dialling the address.
	Dial func(context.Context) (net.Conn, error)
	// Vouch, if set, is called between making a connection and using it. It
	// fails if something other than the service may have accepted that.
	Vouch func(context.Context) error
	// ReadyAt is when the address first answered after the container's latest start
	// or resume. It is zero for a target that never sleeps.
	ReadyAt time.Time
}

// demand is a lease that has been asked for.
type demand struct {
	goal
	// passive ones wake nothing.
	passive bool
	// loan is set when a dependent asks.
	loan *loan
	by   Visitor
}

// Lease wakes the service if need be, and returns once route answers. The wake
// belongs to the service: it goes on if ctx ends.
func (s *Service) Lease(ctx context.Context, route *config.Route) (Lease, error) {
	return s.lease(ctx, demand{goal: goal{route: route}})
}

// LeaseIfAwake is like [Service.Lease], except that it fails with [ErrAsleep]
// rather than begin a wake.
func (s *Service) LeaseIfAwake(ctx context.Context, route *config.Route) (Lease, error) {
	return s.lease(ctx, demand{goal: goal{route: route}, passive: true})
}

// Hold is like [Service.Lease], for a user who needs the service ready but no route to it.
func (s *Service) Hold(ctx context.Context) (Lease, error) {
	var d demand
	s.locked(func() { d.goal = s.readiness() })
	return s.lease(ctx, d)
}

// readiness is what stands for the whole service being ready.
func (s *Service) readiness() goal {
	if len(s.spec.Routes) > 0 {
		return goal{route: s.spec.Routes[0]}
	}
	return goal{condition: config.Healthy}
}

// Wake wakes the service, whatever the back-off, and returns once it is ready.
func (s *Service) Wake(ctx context.Context) error {
	s.locked(func() { s.retryAt = time.Time{} })
	lease, err := s.Hold(ctx)
	if err == nil {
		lease.Return()
	}
	return err
}

// Return gives the lease back. It must be called exactly once.
func (l Lease) Return() {
	if s := l.service; s != nil {
		s.mu.Lock()
		if l.quiet {
			s.releaseQuiet()
		} else {
			s.lastUse, s.lastSignal = time.Now(), ""
			s.guests.leave(l.line)
			s.release()
		}
		s.mu.Unlock()
	}
	if l.returned != nil {
		l.returned()
	}
}

// Doubt reports that the target did not answer. The next lease waits until it
// does again, or until the engine says what became of the container.
func (l Lease) Doubt() {
	s := l.service
	if s == nil {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.run == nil {
		return
	}
	for g, c := range s.run.checks {
		switch {
		case c.spread != nil && c.spread.forget(l.Target):
			s.respread(g, c)
		case c.target == l.Target:
			s.dropCheck(g)
		default:
			continue
		}
		s.look()
		return
	}
}

func (s *Service) release() {
	if s.leases--; s.leases == 0 {
		s.settle()
	}
}

func (s *Service) lease(ctx context.Context, d demand) (Lease, error) {
	d.by = visitorOf(ctx)
	s.mu.Lock()
	defer s.mu.Unlock()
	if r := s.run; r != nil && r.prepared {
		if c := r.checks[d.goal]; c != nil && c.target != nil {
			s.leases++
			return s.grant(c.next(), &d), nil
		}
	}
	if d.passive && s.run == nil && s.wanted == nil {
		return Lease{}, ErrAsleep
	}
	if d.loan == nil && s.waiting >= s.spec.Sleep.MaxHeld {
		return Lease{}, fmt.Errorf("wake %q: %w", s.spec.Name, ErrQueueFull)
	}

	// A waiter counts as a lease, so the service cannot doze off under it.
	s.leases++
	s.waiting++
	target, err := s.await(ctx, d)
	s.waiting--
	if err != nil {
		s.release()
		return Lease{}, fmt.Errorf("wake %q: %w", s.spec.Name, err)
	}
	return s.grant(target, &d), nil
}

func (s *Service) grant(target *Target, d *demand) Lease {
	if d.loan != nil { // a dependent, whose hold is listed apart
		return Lease{}
	}
	return Lease{Target: target, service: s, line: s.guests.sign(d.by)}
}

// await does what it takes to meet the demand.
func (s *Service) await(ctx context.Context, d demand) (*Target, error) {
	// A stop has a deadline of its own, and does not count against the wake's.
	for s.state == Stopping && !s.gone {
		if d.loan == nil && !d.passive {
			s.wanted = new(d) // its wake follows, whether or not it waits that long
		}
		if err := s.wait(ctx); err != nil {
			return nil, err
		}
	}
	// A wake fails sooner than this, and with a better reason. This is for a
	// container that outsiders keep stopping, so that one wake follows another.
	limit := s.wakeTimeout(d.loan) + maxHeldBackoff + time.Second
	ctx, cancel := s.withWaitLimitLocked(ctx, limit)
	defer cancel()

	var r *run
	var c *check
	for {
		switch {
		case s.gone:
			return nil, ErrGone
		case d.condition == config.Completed && s.completed:
			return nil, nil
		case c != nil && c.target != nil && r.prepared && (d.route == nil || c.target.Context.Err() == nil):
			return c.next(), nil // a dependent is content that it got this far once
		case c != nil && c.err != nil:
			return nil, c.err
		case r != nil && r.err != nil:
			return nil, r.err
		case s.run == nil && d.passive:
			return nil, ErrAsleep
		case s.run == nil:
			if err := s.beginWake(d); err != nil {
				return nil, err
			}
		}
		r = s.run
		s.prepare(r)
		d.goal = s.followRouteLocked(d.goal)
		c = s.ask(d.goal)
		c.addClientHostLocked(HostOf(ctx))
		if c.target == nil || !r.prepared {
			if err := s.wait(ctx); err != nil {
				return nil, err
			}
		}
	}
}
