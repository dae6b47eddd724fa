package tenant

import (
	"context"
	"errors"
	"fmt"
	"time"

	"dormouse/config"
	"dormouse/internal/state"
	"dormouse/internal/store"
	"dormouse/provider"
	"dormouse/watcher"
)

// maxClaimsPerRequest bounds how many claims may end under one request.
const maxClaimsPerRequest = 4

func (m *Manager) claimOf(key store.Key) *claim {
	m.mu.RLock()
	defer m.mu.RUnlock()
	if s := m.seats[key]; s != nil {
		return s.claim
	}
	return nil
}

// Lease is for a request to a tenant's route. It claims a container if need be,
// and wakes it. With the tenant awake, it touches neither database nor engine.
func (m *Manager) Lease(ctx context.Context, key store.Key) (watcher.Lease, error) {
	for range maxClaimsPerRequest {
		if c := m.claimOf(key); c != nil {
			lease, err := m.visit(ctx, c)
			_, expired := errors.AsType[*ExpiredError](err)
			renew := expired && c.pool.workload.Load().Limits.OnExpiry == config.Renew
			if !renew && !errors.Is(err, errLeaving) && !errors.Is(err, watcher.ErrGone) {
				return lease, err
			}
		}
		// Only here: an id that has a claim has been checked.
		if err := checkID(key.Tenant); err != nil {
			return watcher.Lease{}, err
		}
		if err := m.ensureClaim(ctx, key, byRequest); err != nil {
			return watcher.Lease{}, err
		}
	}
	return watcher.Lease{}, fmt.Errorf("reach %s: %w each time", key, errLeaving)
}

func (m *Manager) visit(ctx context.Context, c *claim) (watcher.Lease, error) {
	route, tenure, err := c.enter(traffic)
	if err != nil {
		return watcher.Lease{}, err
	}
	var lease watcher.Lease
	if route == nil {
		err = errors.New("the workload has no port to reach this container by; set route.port")
	} else if lease, err = c.service.Lease(ctx, route); err == nil {
		return lease.Under(tenure, c.visited), nil
	}
	c.leave(traffic, false)
	m.noteGone(c, err)
	return lease, err
}

// LeaseQuietly is for a request that neither claims nor wakes, and is no use of the claim.
func (m *Manager) LeaseQuietly(key store.Key) (watcher.Lease, error) {
	c := m.claimOf(key)
	if c == nil {
		return watcher.Lease{}, watcher.ErrAsleep
	}
	c.mu.Lock()
	route, open := c.route, c.closed == nil && c.tenure.Err() == nil
	c.mu.Unlock()
	if route == nil || !open {
		return watcher.Lease{}, watcher.ErrAsleep
	}
	return c.service.LeaseQuietly(route) // whose tenure ends with the claim's service
}

// Exists reports whether a tenant exists.
func (m *Manager) Exists(ctx context.Context, key store.Key) bool {
	if m.claimOf(key) != nil {
		return true
	}
	_, err := m.known(ctx, key)
	return err == nil
}

func (m *Manager) noteGone(c *claim, err error) {
	if errors.Is(err, watcher.ErrGone) {
		// Unless the claim has ended, and the container is no longer its concern.
		m.change(func() { c.container.broken = c.container.broken || c.container.service == c.service })
	}
}

// Progress tells how far the wake of a tenant's container has come.
func (m *Manager) Progress(key store.Key) watcher.Progress {
	m.mu.RLock()
	var service *watcher.Service
	if s := m.seats[key]; s != nil && s.container != nil {
		service = s.container.service
	}
	changed := m.changed
	m.mu.RUnlock()
	if service == nil {
		return watcher.Progress{Over: true, Changed: changed}
	}
	return service.Progress()
}

// using runs an operation of the API on a tenant's claim, within its limits.
// The operation's context ends with the claim.
func (m *Manager) using(ctx context.Context, tenant, pool string, u use, operation func(context.Context, *claim) error) error {
	key, err := m.locate(ctx, tenant, pool)
	if err != nil {
		return err
	}
	for range maxClaimsPerRequest {
		if c := m.claimOf(key); c != nil {
			if again, err := c.try(u, operation); !again {
				return err
			}
		}
		// Wait out whatever is under way: it may be a claim, or a replacement.
		if err := m.inTurn(ctx, key, m.mend); err != nil {
			return err
		}
	}
	return ErrNotClaimed
}

// try runs an operation, unless the claim is ending or its container is gone,
// in which case nothing has been done and it can be tried again.
func (c *claim) try(u use, operation func(context.Context, *claim) error) (again bool, err error) {
	_, tenure, err := c.enter(u)
	if err != nil {
		return errors.Is(err, errLeaving), err
	}
	err = operation(tenure, c)
	c.leave(u, err == nil)
	if again = errors.Is(err, watcher.ErrGone); err != nil && tenure.Err() != nil {
		err = context.Cause(tenure)
	}
	return again, err
}

// mend gives the seat's claim a container if it has lost its own, and fails if there is no claim.
func (m *Manager) mend(s *seat) (err error) {
	var lost bool
	m.locked(func() { lost = s.claim != nil && s.container.broken })
	if lost && s.claim.expired() == nil {
		err = m.replace(s, reasonGone)
	} else if s.displaced != nil {
		err = m.resettle(s)
	}
	if err == nil && s.claim == nil {
		err = m.whyNoClaim(m.ctx, s.key)
	}
	return err
}

// Exec runs a command in a tenant's container, which it wakes. The command
// keeps its place and its lease until it ends or times out, even if ctx ends.
func (m *Manager) Exec(ctx context.Context, tenant, pool string, argv []string, timeout time.Duration) (result provider.ExecResult, err error) {
	err = m.using(ctx, tenant, pool, command, func(tenure context.Context, c *claim) error {
		lease, err := c.service.Hold(watcher.For(ctx, "a command"))
		if m.noteGone(c, err); err != nil {
			return err
		}
		defer lease.Return()
		running, cancel := context.WithTimeoutCause(tenure, timeout, fmt.Errorf("%w of %s", ErrExecTimeout, timeout))
		defer cancel()
		result, err = c.exec(running, argv)
		if err != nil && running.Err() != nil {
			return context.Cause(running)
		}
		return err
	})
	return result, err
}

// WithFiles lends out a tenant's state directory. It wakes nothing. The context
// that access gets ends with the claim.
func (m *Manager) WithFiles(ctx context.Context, tenant, pool string, access func(context.Context, state.Files) error) error {
	return m.using(ctx, tenant, pool, fileAccess, func(tenure context.Context, c *claim) error {
		files, err := m.State.Local.OpenFiles(c.container.ID)
		if err != nil {
			return err
		}
		defer files.Close()
		err = m.State.ExplainFullDisk(access(tenure, files))
		c.mu.Lock()
		defer c.mu.Unlock()
		if err == nil && c.filesGone {
			return context.Cause(tenure) // what it wrote may have been left behind
		}
		return err
	})
}
