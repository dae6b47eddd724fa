package tenant

import (
	"context"
	"errors"
	"fmt"

	"dormouse/internal/event"
	"dormouse/internal/state/sink"
	"dormouse/internal/store"
)

// Delete forgets a tenant, with its container, its files and its snapshots.
// With [sink.ErrVersionsRemain], it has done all that the sink's store allows.
func (m *Manager) Delete(ctx context.Context, tenant, pool string) (store.Key, error) {
	key, err := m.locate(ctx, tenant, pool)
	if err == nil {
		err = m.inTurn(ctx, key, m.delete)
	}
	if err != nil {
		return key, fmt.Errorf("delete %q: %w", tenant, err)
	}
	return key, nil
}

func (m *Manager) delete(s *seat) error {
	if _, err := m.known(m.ctx, s.key); err != nil {
		return err
	}
	var unreconciled error
	m.locked(func() { unreconciled = m.unreconciled(s.key.Pool) })
	if unreconciled != nil {
		return unreconciled
	}
	if c := s.claim; c != nil {
		if err := m.end(s, ErrReleased, func() error { return m.condemn(m.ctx, c.container) }); err != nil {
			return err
		}
	} else if s.displaced != nil {
		if err := m.abandon(s, "it is being deleted"); err != nil {
			return err
		}
	}
	if err := m.retireWholly(s); err != nil {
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
