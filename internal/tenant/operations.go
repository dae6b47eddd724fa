package tenant

import (
	"context"
	"errors"
	"fmt"

	"golang.org/x/sync/errgroup"

	"dormouse/internal/event"
	"dormouse/internal/state"
	"dormouse/internal/state/sink"
	"dormouse/internal/store"
)

// maxDraining bounds the claims that a drain releases at once.
const maxDraining = 16

// Claim returns once the tenant has a container that is ready. It creates a
// tenant that is new. Repeating it returns the same claim.
func (m *Manager) Claim(ctx context.Context, tenant, poolID string) (Status, error) {
	key, err := m.KeyFor(ctx, tenant, poolID)
	if err == nil {
		err = m.claimer.ensureClaim(ctx, key, byOperator)
	}
	if err != nil {
		return Status{}, fmt.Errorf("claim %q: %w", tenant, err)
	}
	return m.Status(ctx, key.Tenant, key.Pool)
}

// ClaimOrStartEmpty is Claim, except that a tenant whose files are lost starts without them.
func (m *Manager) ClaimOrStartEmpty(ctx context.Context, tenant, poolID string) (Status, error) {
	key, err := m.KeyFor(ctx, tenant, poolID)
	if err == nil {
		_, err = m.pools.AwaitUsable(ctx, key.Pool)
	}
	if err == nil {
		err = m.ownership.runAsOwner(ctx, key, func(*slot) error { return m.State.StartEmpty(m.ctx, key) })
	}
	if err != nil {
		return Status{}, fmt.Errorf("claim %q: %w", tenant, err)
	}
	return m.Claim(ctx, key.Tenant, key.Pool)
}

// Release ends a tenant's claim. It returns once the container is reserved and
// asleep, or else removed. With await, it also waits until the final snapshot is in the sink.
func (m *Manager) Release(ctx context.Context, tenant, poolID string, await bool) (Status, error) {
	key, err := m.directory.locate(ctx, tenant, poolID)
	if err == nil {
		err = m.State.ExplainFullDisk(m.ownership.runAsOwner(ctx, key, m.releaseOnRequest))
		// A full disk may keep the claim from ending, but must not keep its state from the sink.
		if ended := err == nil; await && m.pools.SnapshotsOnRelease(key.Pool) && (ended || store.IsFull(err) || errors.Is(err, ErrHookFailed)) {
			result, syncErr := m.State.Sync(ctx, key, state.OnRelease)
			// A new tenant may have none of the mapped files yet. Its status warns of that, and its files stay.
			nothingYet := errors.Is(syncErr, state.ErrNothingMapped) && result.Snapshot == ""
			if ended && syncErr != nil && !nothingYet {
				err = fmt.Errorf("the claim has ended and its files are kept here, but the final snapshot is not the sink's latest: %w", syncErr)
			}
		}
	}
	if err != nil {
		return Status{}, fmt.Errorf("release %q: %w", tenant, err)
	}
	return m.Status(ctx, key.Tenant, key.Pool)
}

// releaseOnRequest ends the slot's active or displaced claim for an operator. It fails if
// there is no claim, and also if the claim has reached a limit, in which case it ends as expired.
func (m *Manager) releaseOnRequest(s *slot) error {
	const message = "an operator asked for its release"
	if s.displaced != nil {
		return m.releaser.releaseDisplaced(s, message)
	}
	if s.claim == nil {
		return m.directory.whyNoClaim(m.ctx, s.key)
	}
	if expiry := s.claim.checkExpiry(); expiry != nil {
		return errors.Join(expiry, m.releaser.expire(s, expiry))
	}
	return m.releaser.release(s, message)
}

// Delete removes a tenant, with its container, its files and its snapshots.
// If it returns [sink.ErrVersionsRemain], it has done all that the sink's store allows.
func (m *Manager) Delete(ctx context.Context, tenant, poolID string) (store.Key, error) {
	key, err := m.directory.locate(ctx, tenant, poolID)
	if err == nil {
		err = m.ownership.runAsOwner(ctx, key, m.deleteTenant)
	}
	if err != nil {
		return key, fmt.Errorf("delete %q: %w", tenant, err)
	}
	return key, nil
}

// deleteTenant ends the slot's claim without running hooks, and then removes the
// container, the files and snapshots, and the tenant's row, in that order.
func (m *Manager) deleteTenant(s *slot) error {
	if _, err := m.directory.lookUp(m.ctx, s.key); err != nil {
		return err
	}
	if err := m.pools.CheckReconciled(s.key.Pool); err != nil {
		return err
	}
	if s.claim != nil {
		if err := m.releaser.endAndRecordRetiring(s); err != nil {
			return err
		}
	} else if s.displaced != nil {
		if err := m.releaser.releaseDisplaced(s, "it is being deleted"); err != nil {
			return err
		}
	}
	if err := m.releaser.retireAndAwaitRemoval(s); err != nil {
		return err
	}
	stateErr := m.State.Delete(m.ctx, s.key)
	if stateErr != nil && !errors.Is(stateErr, sink.ErrVersionsRemain) {
		return stateErr
	}
	if err := m.Store.DeleteTenant(m.ctx, s.key); err != nil {
		return err
	}
	m.emit(s.key, event.Deleted, "forgotten, with its files", stateErr)
	return stateErr
}

// Drain refuses claims from now on, releases every claim and removes every container, as far as ctx allows.
func (m *Manager) Drain(ctx context.Context) error {
	const message = "dormouse is shutting down"
	m.pools.BeginDrain()
	var group errgroup.Group
	group.SetLimit(maxDraining)
	for _, key := range m.slots.keys() {
		group.Go(func() error {
			return m.ownership.runAsOwner(ctx, key, func(s *slot) error {
				if s.claim != nil {
					return m.releaser.release(s, message)
				} else if s.displaced != nil {
					return m.releaser.releaseDisplaced(s, message)
				}
				return m.releaser.retire(s)
			})
		})
	}
	releaseErr := group.Wait()
	if err := errors.Join(releaseErr, m.pools.AwaitDrained(ctx)); err != nil {
		return err
	}
	return m.pools.DrainFailures()
}
