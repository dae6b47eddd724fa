package tenant

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"golang.org/x/sync/errgroup"

	"dormouse/internal/store"
)

// maxDraining bounds the claims that are released at once.
const maxDraining = 16

// Drain releases every claim and removes every container, as far as ctx allows.
func (m *Manager) Drain(ctx context.Context) error {
	var keys []store.Key
	m.change(func() {
		m.draining = true
		keys = slices.Collect(maps.Keys(m.seats))
	})
	var group errgroup.Group
	group.SetLimit(maxDraining)
	for _, key := range keys {
		group.Go(func() error {
			return m.inTurn(ctx, key, func(s *seat) error {
				const reason = "dormouse is shutting down"
				if s.claim != nil {
					return m.release(s, reason)
				} else if s.displaced != nil {
					return m.abandon(s, reason)
				}
				return m.retire(s)
			})
		})
	}
	err := group.Wait()
	err = errors.Join(err, m.awaitChange(ctx, func() bool {
		return !slices.ContainsFunc(slices.Collect(maps.Values(m.containers)), func(c *container) bool {
			return c.removal.err == nil && c.tenant == ""
		})
	}))
	return cmp.Or(err, m.leftBehind())
}

// leftBehind says why a drain has not got rid of every container.
func (m *Manager) leftBehind() (err error) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	for _, c := range m.containers {
		if c.removal.err != nil {
			err = errors.Join(err, fmt.Errorf("remove %s: %w", c.ID, c.removal.err))
		}
	}
	for name, e := range m.engines {
		if !e.reconciled && len(e.pools) > 0 {
			err = errors.Join(err, errUnreconciled(name))
		}
	}
	return err
}
