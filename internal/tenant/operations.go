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

// Claim returns once the tenant has a claim, and creates a tenant that is new or claims for one that has expired.
// An existing claim is kept, and not woken, but moves to a new container if its own is lost or outdated.
func (m *Manager) Claim(ctx context.Context, tenant, poolID string) (Status, error) {
	key, err := m.KeyFor(ctx, tenant, poolID)
	if err == nil {
		err = m.ensureClaim(ctx, key, byOperator)
	}
	if err != nil {
		return Status{}, fmt.Errorf("claim %q: %w", tenant, err)
	}
	return m.Status(ctx, key.Tenant, key.Pool)
}

// ClaimOrStartEmpty is Claim, except that a tenant whose files are lost, or are in a pool whose workload is
// gone, starts without them.
func (m *Manager) ClaimOrStartEmpty(ctx context.Context, tenant, poolID string) (Status, error) {
	key, err := m.KeyFor(ctx, tenant, poolID)
	if err == nil {
		_, err = m.pools.AwaitUsable(ctx, key.Pool)
	}
	if err == nil {
		err = m.runAsOwner(ctx, key, func(*slot) error { return m.State.StartEmpty(m.ctx, key) })
	}
	if err != nil {
		return Status{}, fmt.Errorf("claim %q: %w", tenant, err)
	}
	return m.Claim(ctx, key.Tenant, key.Pool)
}

// Release ends a tenant's claim, and fails if there is none. It returns once the container is reserved and asleep, or else
// removed. With await, it also waits until the final snapshot is in the sink, if the workload takes one on release.
// If both a hook and the snapshot fail, it returns only the hook's error. The tenant's status has the snapshot's error.
func (m *Manager) Release(ctx context.Context, tenant, poolID string, await bool) (Status, error) {
	key, err := m.locate(ctx, tenant, poolID)
	if err == nil {
		err = m.State.ExplainFullDisk(m.runAsOwner(ctx, key, (*slot).releaseOnRequest))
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
func (s *slot) releaseOnRequest() error {
	const message = "an operator asked for its release"
	if s.isDisplaced() {
		return s.releaseDisplaced(message)
	}
	if s.claim == nil {
		return s.whyNoClaim()
	}
	if expiry := s.claim.closeIfExpired(); expiry != nil {
		return errors.Join(expiry, s.expire(expiry))
	}
	return s.release(message)
}

// Delete removes a tenant, with its container, its files and its snapshots.
// If it returns [sink.ErrVersionsRemain], it has done all that the sink's store allows.
func (m *Manager) Delete(ctx context.Context, tenant, poolID string) (store.Key, error) {
	key, err := m.locate(ctx, tenant, poolID)
	if err == nil {
		err = m.runAsOwner(ctx, key, (*slot).deleteTenant)
	}
	if err != nil {
		return key, fmt.Errorf("delete %q: %w", tenant, err)
	}
	return key, nil
}

// deleteTenant ends the slot's claim without running hooks, removes the container, the files and snapshots, and the tenant's row,
// in that order, and publishes an event. It fails for a tenant that is unknown, or whose pool has yet to be reconciled.
func (s *slot) deleteTenant() error {
	if _, err := s.lookUp(s.ctx, s.key); err != nil {
		return err
	}
	if err := s.pools.CheckReconciled(s.key.Pool); err != nil {
		return err
	}
	if s.claim != nil {
		if err := s.recordRetiringAndEnd(); err != nil {
			return err
		}
	} else if s.isDisplaced() {
		if err := s.releaseDisplaced("it is being deleted"); err != nil {
			return err
		}
	}
	if err := s.retireAndAwaitRemoval(); err != nil {
		return err
	}
	stateErr := s.State.Delete(s.ctx, s.key)
	if stateErr != nil && !errors.Is(stateErr, sink.ErrVersionsRemain) {
		return stateErr
	}
	if err := s.Store.DeleteTenant(s.ctx, s.key); err != nil {
		return err
	}
	s.emit(s.key, event.Deleted, "forgotten, with its files", stateErr)
	return stateErr
}

// Drain refuses claims from now on, releases every claim and removes every container, as far as ctx allows.
func (m *Manager) Drain(ctx context.Context) error {
	const message = "dormouse is shutting down"
	m.pools.BeginDrain()
	releaseErr := inParallel(m.slots.keys(), maxDraining, func(_ int, key store.Key) error {
		return m.runAsOwner(ctx, key, func(s *slot) error {
			if s.claim != nil {
				return s.release(message)
			} else if s.isDisplaced() {
				return s.releaseDisplaced(message)
			}
			return s.retire()
		})
	})
	if err := errors.Join(releaseErr, m.pools.AwaitDrained(ctx)); err != nil {
		return err
	}
	return m.pools.DrainFailures()
}

// inParallel calls f for each item, up to limit calls at a time. It waits for them all, and returns the first error.
func inParallel[T any](items []T, limit int, f func(i int, item T) error) error {
	var group errgroup.Group
	group.SetLimit(limit)
	for i, item := range items {
		group.Go(func() error { return f(i, item) })
	}
	return group.Wait()
}
