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

// maxClaimsPerRequest bounds how many claims may end while one request or operation is trying to use them.
const maxClaimsPerRequest = 4

// Lease returns a lease for a request to a tenant's route. It claims a container if need be, and wakes it. If
// the claim ends meanwhile, or has expired and on_expiry renews it, it claims again, up to maxClaimsPerRequest
// times. If the tenant is awake, it touches neither database nor engine.
func (m *Manager) Lease(ctx context.Context, key store.Key) (watcher.Lease, error) {
	for range maxClaimsPerRequest {
		if c := m.slots.claimOf(key); c != nil {
			lease, err := c.lease(ctx)
			_, expired := errors.AsType[*ExpiredError](err)
			renew := expired && c.workload().Limits.OnExpiry == config.Renew
			if !renew && !errors.Is(err, errClaimEnding) && !errors.Is(err, watcher.ErrGone) {
				return lease, err
			}
		}
		// An id that has a claim has been checked before, so only this path checks it.
		if err := checkID(key.Tenant); err != nil {
			return watcher.Lease{}, err
		}
		if err := m.ensureClaim(ctx, key, byRequest); err != nil {
			return watcher.Lease{}, err
		}
	}
	return watcher.Lease{}, fmt.Errorf("reach %s: %w each time", key, errClaimEnding)
}

// lease begins a request's use of the claim, wakes the app, and returns a lease on its route. Returning the lease ends the use.
func (c *claim) lease(ctx context.Context) (watcher.Lease, error) {
	route, useCtx, err := c.beginUse(traffic)
	if err != nil {
		return watcher.Lease{}, err
	}
	var lease watcher.Lease
	if route == nil {
		err = errors.New("the workload has no port to reach this container by; set route.port")
	} else if lease, err = c.service.Lease(ctx, route); err == nil {
		return lease.Under(useCtx, c.endRequest), nil
	}
	c.endUse(traffic, false)
	return lease, c.markLostIfGone(err)
}

// markLostIfGone marks the claim's container as lost if leaseErr says that it is gone. It returns leaseErr.
func (c *claim) markLostIfGone(leaseErr error) error {
	if errors.Is(leaseErr, watcher.ErrGone) {
		c.container.MarkLost(c.service)
	}
	return leaseErr
}

// LeaseQuietly returns a lease for a quiet request, which neither claims nor wakes, and does not
// count as a use of the claim. It fails with [watcher.ErrAsleep] unless the tenant is awake.
func (m *Manager) LeaseQuietly(key store.Key) (watcher.Lease, error) {
	c := m.slots.claimOf(key)
	if c == nil {
		return watcher.Lease{}, watcher.ErrAsleep
	}
	c.mu.Lock()
	route, open := c.route, c.closed == nil && c.useCtx.Err() == nil
	c.mu.Unlock()
	if route == nil || !open {
		return watcher.Lease{}, watcher.ErrAsleep
	}
	return c.service.LeaseQuietly(route) // the service ends this lease when the claim ends
}

// Exists reports whether a tenant has a claim here or is in the database, for which it may wait until the sink's
// tenants have been imported. It reports false after an error.
func (m *Manager) Exists(ctx context.Context, key store.Key) bool {
	if m.slots.claimOf(key) != nil {
		return true
	}
	_, err := m.lookUp(ctx, key)
	return err == nil
}

// Progress returns how far the wake of a tenant's container has come. While the tenant has no container with a
// service, it reports the wake as over, with a channel that is closed at the pools' next change.
func (m *Manager) Progress(key store.Key) watcher.Progress {
	changed := m.pools.Changed() // first, so that no change after the reads below is missed
	if s, _ := m.slots.get(key); s.container != nil {
		if service := s.container.Info().Service; service != nil {
			return service.Progress()
		}
	}
	return watcher.Progress{Over: true, Changed: changed}
}

// withClaim runs an operation of the API as a use of a tenant's claim, within its limits. The operation's context
// ends with the claim. If the claim is moving to another container, the operation runs there. It starts no new claim.
func (m *Manager) withClaim(ctx context.Context, tenant, poolID string, u use, operation func(context.Context, *claim) error) error {
	key, err := m.locate(ctx, tenant, poolID)
	if err != nil {
		return err
	}
	for range maxClaimsPerRequest {
		if c := m.slots.claimOf(key); c != nil {
			if retry, err := c.tryUse(u, operation); !retry {
				return err
			}
		}
		// This waits for the task that is under way, which may be a claim or a replacement.
		if err := m.runAsOwner(ctx, key, (*slot).repairClaim); err != nil {
			return err
		}
	}
	return ErrNotClaimed
}

// tryUse runs an operation as a use of the claim. retry is set if the claim is
// ending or its container is gone, in which case nothing has been done.
func (c *claim) tryUse(u use, operation func(context.Context, *claim) error) (retry bool, err error) {
	_, useCtx, err := c.beginUse(u)
	if err != nil {
		return errors.Is(err, errClaimEnding), err
	}
	err = operation(useCtx, c)
	c.endUse(u, err == nil)
	retry = errors.Is(err, watcher.ErrGone)
	if err != nil && useCtx.Err() != nil {
		err = context.Cause(useCtx)
	}
	return retry, err
}

// Exec wakes the container of a tenant that has a claim, and runs a command in it. The command keeps its lease,
// and counts against max_execs, until it ends, times out or loses its claim, even if ctx ends.
func (m *Manager) Exec(ctx context.Context, tenant, poolID string, argv []string, timeout time.Duration) (result provider.ExecResult, err error) {
	err = m.withClaim(ctx, tenant, poolID, command, func(useCtx context.Context, c *claim) error {
		lease, err := c.service.Hold(watcher.For(ctx, "a command"))
		if err != nil {
			return c.markLostIfGone(err)
		}
		defer lease.Return()
		execCtx, cancel := context.WithTimeoutCause(useCtx, timeout, fmt.Errorf("%w of %s", ErrExecTimeout, timeout))
		defer cancel()
		result, err = c.exec(execCtx, argv)
		if err != nil && execCtx.Err() != nil {
			return context.Cause(execCtx)
		}
		return err
	})
	return result, err
}

// WithFiles calls access with the state directory of a tenant that has a claim, as a use of that claim. It wakes nothing. The
// context that access gets ends with the claim. It fails if the files may have been moved before access returned.
func (m *Manager) WithFiles(ctx context.Context, tenant, poolID string, access func(context.Context, state.Files) error) error {
	return m.withClaim(ctx, tenant, poolID, fileAccess, func(useCtx context.Context, c *claim) error {
		files, err := m.State.Local.OpenFiles(c.container.ID)
		if err != nil {
			return err
		}
		defer files.Close()
		err = m.State.ExplainFullDisk(access(useCtx, files))
		c.mu.Lock()
		defer c.mu.Unlock()
		if err == nil && c.filesGone {
			return context.Cause(useCtx) // what access wrote may have been left behind
		}
		return err
	})
}
