package tenant

import (
	"context"
	"errors"
	"fmt"
	"time"

	"dormouse/config"
	"dormouse/internal/event"
	"dormouse/internal/launcher"
	"dormouse/internal/state"
	"dormouse/internal/store"
	"dormouse/internal/tenant/pool"
	"dormouse/provider"
	"dormouse/watcher"
)

// maxVanished is how many containers one claim may find removed by somebody else before it fails.
const maxVanished = 8

// logTimeout is how long a claim that has failed waits for the app's log.
const logTimeout = 2 * time.Second

// ensureClaim returns once the tenant has an active claim. It joins the claim of the same origin that is under way, or begins one.
// It fails if the pool cannot serve claims, too many callers are waiting, or a request comes too soon after a failure.
func (m *Manager) ensureClaim(ctx context.Context, key store.Key, by origin) error {
	p, err := m.pools.AwaitUsable(ctx, key.Pool)
	if err != nil {
		return err
	}
	return m.slots.joinClaim(ctx, key, by, p.Workload().Sleep.MaxHeld, func(s *slot) error { return s.establishClaim(p, by) })
}

// establishClaim leaves the slot with an active claim, or returns why it cannot. It acquires ownership of the tenant,
// keeps an existing claim if that can go on, and otherwise starts a new one, provided that [env.admit] allows it.
func (s *slot) establishClaim(p *pool.Pool, by origin) error {
	// A tenant without a claim is admitted before it is owned, so that a made-up name writes nothing.
	admitEarly := !s.hasClaim()
	if admitEarly {
		if err := s.admit(s.key, p, by); err != nil {
			return err
		}
	}
	if err := s.acquireOwnership(); err != nil {
		return err
	}
	hadClaim := s.hasClaim()
	if err := s.continueClaim(by); err != nil || s.claim != nil {
		return err
	}
	if hadClaim || !admitEarly { // the claim has just ended, perhaps by expiring
		if err := s.admit(s.key, p, by); err != nil {
			return err
		}
	}
	return s.startClaim(p)
}

// admit returns why a new claim is refused, if it is. An operator is never refused. A request is refused for a tenant that
// has expired, unless on_expiry renews it, and for an unknown tenant, unless the route may create it within the pool's rate limit.
func (e *env) admit(key store.Key, p *pool.Pool, by origin) error {
	if by == byOperator {
		return nil
	}
	w := p.Workload()
	tenant, err := e.lookUp(e.ctx, key)
	switch {
	case errors.Is(err, ErrUnknownTenant) && w.Route != nil && w.Route.AnyTenant:
		if !p.NewTenants.Allow() {
			return ErrTooManyNew
		}
		return nil
	case err == nil && tenant.Expiry.Code != "" && w.Limits.OnExpiry == config.Gone:
		return &ExpiredError{tenant.Expiry}
	}
	return err
}

// continueClaim ends the slot's claim if it has reached a limit. Otherwise it gives the claim a new container if it is displaced,
// its container is lost, or an operator asks while its container is outdated. It does nothing for a slot without a claim.
func (s *slot) continueClaim(by origin) error {
	if s.claim == nil {
		return s.restartDisplaced()
	}
	container := s.container.Info()
	switch expiry := s.claim.closeIfExpired(); {
	case expiry != nil:
		return s.expire(expiry)
	case container.State == pool.ClaimedLost:
		return s.replace(containerLost)
	case container.Outdated && by == byOperator:
		return s.replace(workloadChanged)
	}
	return nil
}

// startClaim gives a slot that has no active claim a running app. It prepares the tenant's files, takes a container,
// starts the app in it, and publishes the claim. A displaced claim goes on with the times that it had.
// If the app does not start, its container is left retiring. If the pool is full, the tenant may go to another node.
func (s *slot) startClaim(p *pool.Pool) error {
	began, times := time.Now(), s.displaced
	files, err := s.State.Prepare(s.ctx, s.key)
	if err != nil {
		s.reportFailure(err)
		return err
	}
	inspected, reserved, err := s.takeContainer(p, &times)
	if err != nil {
		files.Close()
		return s.State.ExplainFullDisk(s.yieldIfPeerHasRoom(p, err))
	}
	defer files.Close()
	c, err := s.startApp(files, inspected, reserved, times)
	if err != nil {
		err = s.State.ExplainFullDisk(err)
		if s.ctx.Err() == nil {
			s.reportFailure(err)
			s.container.MarkRetiring() // the sweeper retires it
		}
		return err
	}
	s.slots.update(func() {
		s.claim, s.displaced = c, store.ClaimTimes{}
		s.claimBackoff.Record(nil)
	})
	p.ResetDeaths()
	c.reconfigure() // the workload may have changed meanwhile
	s.emit(s.key, event.Claimed, fmt.Sprintf("got %s in %s", c.container.ID, time.Since(began).Round(time.Millisecond)), nil)
	return nil
}

// reportFailure publishes that a claim has failed, and delays the next claim by a request.
func (s *slot) reportFailure(err error) {
	s.emit(s.key, watcher.EventTrouble, "the claim failed", err)
	s.slots.update(func() { s.claimBackoff.Record(err) })
}

// takeContainer gives the slot its reserved container, or else a warm one, and writes the beginning of the claim
// to the database. It passes over containers that the engine no longer has. It returns the engine's description
// of the container, and whether that was the reserved one.
func (s *slot) takeContainer(p *pool.Pool, times *store.ClaimTimes) (inspected provider.Container, reserved bool, err error) {
	reserved = s.container != nil && s.container.TakeReserved()
	// A flush that is under way writes the last claim's times by container id, and they must not land on this claim.
	if reserved && s.flushing.Acquire(s.ctx) == nil {
		s.flushing.Release()
	}
	for range maxVanished {
		if !reserved {
			if err := s.takeWarm(p); err != nil {
				return inspected, false, err
			}
		}
		c := s.container
		if inspected, _, err = c.Inspect(s.ctx, p.Workload()); err == nil {
			if times.Created.IsZero() {
				times.Created = time.Now()
			}
			err = s.Store.BeginClaim(s.ctx, s.key, c.ID, times.Created)
		}
		switch {
		case err == nil:
		case errors.Is(err, provider.ErrNotFound):
			c.MarkRetiring()
			reserved = false
			continue
		case reserved:
			c.Reserve(c.Info().ReservedUntil)
		default:
			s.slots.update(func() { s.container, s.app = nil, nil })
			c.ReturnWarm()
		}
		break
	}
	return inspected, reserved, err
}

// takeWarm retires the slot's container, if it has one, and waits for a warm container in its place.
func (s *slot) takeWarm(p *pool.Pool) error {
	if err := s.retire(); err != nil {
		return err
	}
	c, err := p.TakeWarm(s.key.Tenant)
	if err == nil {
		s.slots.update(func() { s.container, s.app = c, s.newApp(c.Depth != config.Running) })
	}
	return err
}

// startApp moves the tenant's files into the slot's container and opens its gate. If that is the reserved
// container, which has the files, it only pulls the plain files. It then makes the container a service of the
// watcher, and completes the claim, with freezes blocked. It returns the claim, which is open to users.
func (s *slot) startApp(files *state.PreparedClaim, inspected provider.Container, reserved bool, times store.ClaimTimes) (*claim, error) {
	w := s.container.Pool.Workload()
	if reserved {
		if err := files.Reattach(s.ctx); err != nil {
			return nil, err
		}
	} else if err := files.MoveIn(s.ctx, s.container.ID, s.owner(), w.Container.Volumes, s.app); err != nil {
		return nil, fmt.Errorf("restore the tenant's files: %w", err)
	}
	if err := s.app.blockFreezes(s.ctx); err != nil {
		return nil, err
	}
	defer s.app.allowFreezes()
	s.app.stopped = false
	if !reserved && s.container.Depth == config.Gated {
		if err := launcher.OpenGate(s.container.GateDir()); err != nil {
			return nil, err
		}
	}
	c := s.attachClaim(s.container, inspected, times)
	if err := s.completeClaim(c, w); err != nil {
		c.detach(err)
		return nil, err
	}
	c.open()
	s.app.claim = c
	return c, nil
}

// completeClaim wakes the app, runs the post_claim hooks, and writes the claim to the database as complete. It starts the idle
// clocks, unless the claim was displaced and has them already. If the wake fails, the error has the end of the app's log.
func (s *slot) completeClaim(c *claim, w *config.Workload) error {
	lease, err := c.service.Hold(watcher.For(s.ctx, "its claim"))
	if err != nil {
		// The container is about to be removed, and its log with it.
		ctx, cancel := context.WithTimeout(s.ctx, logTimeout)
		defer cancel()
		log, _ := c.container.Factory.Log(ctx, c.container.ID) // the failure is reported even without a log
		return withOutput(err, log)
	}
	defer lease.Return()
	if err := c.runHooks("post_claim", w.Hooks.PostClaim); err != nil {
		return err
	}
	c.times.Completed = time.Now()
	if c.times.Used.IsZero() {
		c.times.Active, c.times.Used = c.times.Completed, c.times.Completed
	}
	c.written = c.times
	return s.Store.CompleteClaim(s.ctx, c.key, c.container.ID, c.times)
}
