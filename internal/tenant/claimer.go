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

// claimer gives tenants containers, for new claims and for claims that have to move.
type claimer struct {
	*env
	directory *directory
	activity  *activityWriter
	releaser  *releaser
	ownership *ownershipManager
}

// ensureClaim returns once the tenant has an active claim. It joins the claim that is under way, or begins one.
func (cl *claimer) ensureClaim(ctx context.Context, key store.Key, by origin) error {
	p, err := cl.pools.AwaitUsable(ctx, key.Pool)
	if err != nil {
		return err
	}
	return cl.slots.joinClaim(ctx, key, by, p.Workload().Sleep.MaxHeld, func(s *slot) error { return cl.claim(s, p, by) })
}

// claim leaves the slot with an active claim, or returns why it cannot. It acquires
// ownership of the tenant, keeps an existing claim if that can go on, and otherwise starts a new one.
func (cl *claimer) claim(s *slot, p *pool.Pool, by origin) error {
	// A tenant without a claim is admitted before it is owned, so that a made-up name writes nothing.
	admitEarly := s.claim == nil && s.displaced == nil
	if admitEarly {
		if err := cl.admit(s.key, p, by); err != nil {
			return err
		}
	}
	if err := cl.ownership.acquire(s); err != nil {
		return err
	}
	hadClaim := s.claim != nil || s.displaced != nil
	if err := cl.continueClaim(s, by); err != nil || s.claim != nil {
		return err
	}
	if hadClaim || !admitEarly { // the claim has just ended, perhaps by expiring
		if err := cl.admit(s.key, p, by); err != nil {
			return err
		}
	}
	return cl.start(s, p, store.Claim{})
}

// admit returns why a new claim is refused, if it is. An operator is never refused. A request
// is refused for a tenant that has expired, and for an unknown one unless the route may create it.
func (cl *claimer) admit(key store.Key, p *pool.Pool, by origin) error {
	if by == byOperator {
		return nil
	}
	w := p.Workload()
	tenant, err := cl.directory.lookUp(cl.ctx, key)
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

// continueClaim makes the slot's existing claim usable, in a new container if need
// be, or ends it if it has reached a limit. It does nothing for a slot without a claim.
func (cl *claimer) continueClaim(s *slot, by origin) error {
	if s.claim == nil {
		return cl.restartDisplaced(s)
	}
	container := s.container.Info()
	switch expiry := s.claim.checkExpiry(); {
	case expiry != nil:
		return cl.releaser.expire(s, expiry)
	case container.State == pool.ClaimedLost:
		return cl.replace(s, containerLost)
	case container.Outdated && by == byOperator:
		return cl.replace(s, workloadChanged)
	}
	return nil
}

// start gives a slot that has no active claim a running app. It prepares the tenant's files, takes a container, starts
// the app in it, and publishes the claim. times is zero, except for a claim that goes on from another container.
func (cl *claimer) start(s *slot, p *pool.Pool, times store.Claim) error {
	began := time.Now()
	files, err := cl.State.Prepare(cl.ctx, s.key)
	if err != nil {
		cl.reportFailure(s, err)
		return err
	}
	inspected, reserved, err := cl.takeContainer(s, p, &times)
	if err != nil {
		files.Close()
		return cl.State.ExplainFullDisk(cl.ownership.yieldIfPeerHasRoom(s, err))
	}
	defer files.Close()
	c, err := cl.startApp(s, files, inspected, reserved, times)
	if err != nil {
		err = cl.State.ExplainFullDisk(err)
		if cl.ctx.Err() == nil {
			cl.reportFailure(s, err)
			s.container.MarkRetiring() // the sweeper retires it
		}
		return err
	}
	cl.slots.update(func() {
		s.claim, s.displaced = c, nil
		s.claimBackoff.Record(nil)
	})
	p.ResetDeaths()
	c.reconfigure() // the workload may have changed meanwhile
	cl.emit(s.key, event.Claimed, fmt.Sprintf("got %s in %s", c.container.ID, time.Since(began).Round(time.Millisecond)), nil)
	return nil
}

// reportFailure publishes that a claim has failed, and delays the next claim by a request.
func (cl *claimer) reportFailure(s *slot, err error) {
	cl.emit(s.key, watcher.EventTrouble, "the claim failed", err)
	cl.slots.update(func() { s.claimBackoff.Record(err) })
}

// takeContainer gives the slot its reserved container, or else a warm one, and writes the beginning of the claim
// to the database. It passes over containers that the engine no longer has. It returns the engine's description
// of the container, and whether that was the reserved one.
func (cl *claimer) takeContainer(s *slot, p *pool.Pool, times *store.Claim) (inspected provider.Container, reserved bool, err error) {
	if reserved = s.container != nil && s.container.TakeReserved(); reserved {
		// The last claim's times are written by container id, and must not land on this claim.
		cl.activity.awaitFlush()
	}
	for range maxVanished {
		if !reserved {
			if err := cl.takeWarm(s, p); err != nil {
				return inspected, false, err
			}
		}
		c := s.container
		if inspected, _, err = c.Inspect(cl.ctx, p.Workload()); err == nil {
			if times.Created.IsZero() {
				times.Created = time.Now()
			}
			err = cl.Store.BeginClaim(cl.ctx, s.key, c.ID, times.Created)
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
			cl.slots.update(func() { s.container, s.app = nil, nil })
			c.ReturnWarm()
		}
		break
	}
	return inspected, reserved, err
}

// takeWarm retires the slot's container, if it has one, and waits for a warm container in its place.
func (cl *claimer) takeWarm(s *slot, p *pool.Pool) error {
	if err := cl.releaser.retire(s); err != nil {
		return err
	}
	c, err := p.TakeWarm(s.key.Tenant)
	if err == nil {
		cl.slots.update(func() { s.container, s.app = c, newApp(cl.slots, s.key) })
	}
	return err
}

// startApp gives the slot's container the tenant's files, makes it a service of the
// watcher, and completes the claim. It returns the claim, which is open to users.
func (cl *claimer) startApp(s *slot, files *state.PreparedClaim, inspected provider.Container, reserved bool, times store.Claim) (*claim, error) {
	w := s.container.Pool.Workload()
	if reserved {
		if err := files.Reattach(cl.ctx); err != nil {
			return nil, err
		}
	}
	if err := s.app.blockFreezes(cl.ctx); err != nil {
		return nil, err
	}
	defer s.app.allowFreezes()
	s.app.stopped = false
	if !reserved {
		if err := cl.moveIn(s, files, w); err != nil {
			return nil, err
		}
	}
	c := attachClaim(cl.env, s, s.container, inspected, times)
	if err := cl.completeClaim(c, w); err != nil {
		c.detach(err)
		return nil, err
	}
	c.open()
	s.app.claim = c
	return c, nil
}

// moveIn moves the tenant's files into the slot's warm container, and opens the launcher's gate if it has one.
//
// It is the only call for the state manager's lock that is made while freezes are blocked. That keeps
// to the lock order, because nobody else can ask for this app's lock before MoveIn's last step hands the app over.
func (cl *claimer) moveIn(s *slot, files *state.PreparedClaim, w *config.Workload) error {
	if err := files.MoveIn(cl.ctx, s.container.ID, s.owner(), w.Container.Volumes, s.app); err != nil {
		return fmt.Errorf("restore the tenant's files: %w", err)
	}
	if s.container.Depth == config.Gated {
		return launcher.OpenGate(s.container.GateDir())
	}
	return nil
}

// completeClaim waits until the app is ready, runs the post_claim hooks,
// starts the claim's idle clocks, and writes the claim to the database as complete.
func (cl *claimer) completeClaim(c *claim, w *config.Workload) error {
	lease, err := c.service.Hold(watcher.For(cl.ctx, "its claim"))
	if err != nil {
		return withLog(cl.ctx, err, c.container)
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
	return cl.Store.CompleteClaim(cl.ctx, c.key, c.container.ID, c.times)
}
