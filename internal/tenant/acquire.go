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
	"dormouse/provider"
	"dormouse/watcher"
)

// maxVanished is how many containers one claim may find removed behind our back.
const maxVanished = 8

// Claim returns once the tenant has a container that is ready. Repeating it
// returns the same claim. An empty pool means the only one that fits.
func (m *Manager) Claim(ctx context.Context, tenant, pool string) (Status, error) {
	key, err := m.KeyFor(ctx, tenant, pool)
	if err == nil {
		err = m.ensureClaim(ctx, key, byOperator)
	}
	if err != nil {
		return Status{}, fmt.Errorf("claim %q: %w", tenant, err)
	}
	return m.Status(ctx, key.Tenant, key.Pool)
}

// ClaimOrStartEmpty is Claim, but a tenant whose files are lost starts without them.
func (m *Manager) ClaimOrStartEmpty(ctx context.Context, tenant, pool string) (Status, error) {
	key, err := m.KeyFor(ctx, tenant, pool)
	if err == nil {
		_, err = m.awaitUsable(ctx, key.Pool)
	}
	if err == nil {
		err = m.inTurn(ctx, key, func(*seat) error { return m.State.StartEmpty(m.ctx, key) })
	}
	if err != nil {
		return Status{}, fmt.Errorf("claim %q: %w", tenant, err)
	}
	return m.Claim(ctx, key.Tenant, key.Pool)
}

// claim leaves the seat with an open claim, or says why not.
func (m *Manager) claim(s *seat, p *pool, by origin) error {
	// Before it is owned, so that a made-up name writes nothing.
	admitted := by == byOperator
	if !admitted && s.claim == nil && s.displaced == nil {
		if err := m.admit(s.key, p); err != nil {
			return err
		}
		admitted = true
	}
	if err := m.own(s); err != nil {
		return err
	}
	if c := s.claim; c != nil {
		var outdated, broken bool
		m.locked(func() { outdated, broken = c.container.Fingerprint != p.fingerprint, c.container.broken })
		switch expiry := c.expired(); {
		case expiry != nil:
			if err := m.expire(s, expiry); err != nil {
				return err
			}
		case broken:
			return m.replace(s, reasonGone)
		case outdated && by == byOperator:
			return m.replace(s, reasonOutdated)
		default:
			return nil
		}
	}
	if s.displaced != nil {
		if err := m.resettle(s); err != nil || s.claim != nil {
			return err
		}
		admitted = by == byOperator // it may just have expired
	}
	if !admitted {
		if err := m.admit(s.key, p); err != nil {
			return err
		}
	}
	return m.install(s, p, store.Claim{})
}

// admit decides whether a mere request may claim for a tenant.
func (m *Manager) admit(key store.Key, p *pool) error {
	w := p.workload.Load()
	tenant, err := m.known(m.ctx, key)
	switch {
	case errors.Is(err, ErrUnknownTenant) && w.Route != nil && w.Route.AnyTenant:
		if !p.newTenants.Allow() {
			return ErrTooManyNew
		}
		return nil
	case err == nil && tenant.Expiry.Code != "" && w.Limits.OnExpiry == config.Gone:
		return &ExpiredError{tenant.Expiry}
	}
	return err
}

// install gives a seat without a claim its reserved container, or else a warm
// one. A claim that goes on in another container passes its times.
func (m *Manager) install(s *seat, p *pool, times store.Claim) error {
	began := time.Now()
	files, err := m.State.Prepare(m.ctx, s.key)
	if err != nil {
		m.emit(s.key, watcher.EventTrouble, "the claim failed", err)
		m.locked(func() { s.claiming.note(err) })
		return err
	}
	now, reserved, err := m.obtain(s, p, &times)
	if err != nil {
		files.Close()
		return m.State.ExplainFullDisk(m.seekRoom(s, err))
	}
	defer files.Close()
	c, err := m.occupy(s, files, now, reserved, times)
	if err = m.State.ExplainFullDisk(err); err != nil && m.ctx.Err() == nil {
		m.emit(s.key, watcher.EventTrouble, "the claim failed", err)
		m.change(func() {
			s.container.Status, s.container.service = store.Retiring, nil
			s.claiming.note(err)
		})
	}
	if err != nil {
		return err // the sweeper retires the container
	}
	m.change(func() { s.claim, s.displaced, s.claiming, p.deaths = c, nil, backoff{}, 0 })
	c.reconfigure() // the workload may have changed meanwhile
	m.emit(s.key, event.Claimed, fmt.Sprintf("got %s in %s", c.container.ID, time.Since(began).Round(time.Millisecond)), nil)
	return nil
}

// obtain gives the seat a container that the engine still has, records the
// claim on it, and returns the engine's view of it.
func (m *Manager) obtain(s *seat, p *pool, times *store.Claim) (now provider.Container, reserved bool, err error) {
	m.locked(func() {
		if c := s.container; c != nil && c.Status == store.Reserved && c.current() && !m.draining {
			c.Status, c.evicted, c.removal, reserved = store.Claimed, false, backoff{}, true
		}
	})
	if reserved {
		// The last claim's times are written by container, and must not land on this one.
		m.flushing <- struct{}{}
		<-m.flushing
	}
	for range maxVanished {
		if !reserved {
			if err := m.retire(s); err != nil {
				return now, false, err
			}
			if err := m.takeWarm(p, s); err != nil {
				return now, false, err
			}
		}
		if now, _, err = m.describe(m.ctx, s.container, p.workload.Load()); err == nil {
			if times.Created.IsZero() {
				times.Created = time.Now()
			}
			if err = m.Store.BeginClaim(m.ctx, s.key, s.container.ID, times.Created); err == nil {
				return now, reserved, nil
			}
		}
		gone := errors.Is(err, provider.ErrNotFound)
		m.change(func() {
			switch c := s.container; {
			case gone:
				c.Status = store.Retiring
			case reserved:
				c.Status = store.Reserved
			default: // nothing has been written, so it is as warm as it was
				c.Status, c.tenant, s.container = store.Warm, "", nil
			}
		})
		if reserved = false; !gone {
			break
		}
	}
	return now, false, err
}

// occupy brings the seat's container up for the tenant, and returns the open claim.
func (m *Manager) occupy(s *seat, files *state.PreparedClaim, now provider.Container, reserved bool, times store.Claim) (*claim, error) {
	c := s.container
	w := c.pool.workload.Load()
	if reserved {
		if err := files.Reattach(m.ctx); err != nil {
			return nil, err
		}
	} else {
		if err := files.MoveIn(m.ctx, c.ID, c.owner(s.key), w.Container.Volumes, app{m, s.key}); err != nil {
			return nil, fmt.Errorf("restore the tenant's files: %w", err)
		}
		if config.Depth(c.Depth) == config.Gated {
			if err := launcher.OpenGate(m.gateDir(c.ID)); err != nil {
				return nil, err
			}
		}
	}

	cl := m.attach(s, c, now, times)
	if err := m.complete(cl, w); err != nil {
		cl.detach(err)
		return nil, err
	}
	cl.open()
	return cl, nil
}

// complete waits for the app, runs the hooks, and starts the claim's clocks.
func (m *Manager) complete(c *claim, w *config.Workload) error {
	lease, err := c.service.Hold(watcher.For(m.ctx, "its claim"))
	if err != nil {
		return m.withLog(err, c.container)
	}
	defer lease.Return()
	if err := m.runHooks(c, "post_claim", w.Hooks.PostClaim); err != nil {
		return err
	}
	c.times.Completed = time.Now()
	if c.times.Used.IsZero() {
		c.times.Active, c.times.Used = c.times.Completed, c.times.Completed
	}
	c.written = c.times
	return m.Store.CompleteClaim(m.ctx, c.key, c.container.ID, c.times)
}
