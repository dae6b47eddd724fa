package tenant

import (
	"context"
	"errors"
	"fmt"
	"time"

	"dormouse/internal/state"
	"dormouse/internal/store"
	"dormouse/provider"
)

// retire gives up the seat's container, on which there is no live claim. Once
// the files are home the seat is free; removing the rest is left to the sweeper.
func (m *Manager) retire(s *seat) error {
	c := s.container
	if c == nil {
		return nil
	}
	err := m.sendHome(s.key, c)
	m.change(func() {
		if c.removal.note(err); err == nil {
			c.tenant, s.container = "", nil
		}
	})
	return err
}

// condemn records that a container is retiring, unless the database knows.
func (m *Manager) condemn(ctx context.Context, c *container) error {
	var known bool
	if m.locked(func() { known = c.condemned }); known {
		return nil
	}
	err := m.Store.Retire(ctx, c.ID)
	m.locked(func() { c.condemned = err == nil })
	return err
}

// sendHome stops a tenant's container for good, and moves the files out.
func (m *Manager) sendHome(key store.Key, c *container) error {
	// If this fails the row must still go first, or a restart would revive it without its files.
	if err := m.condemn(m.ctx, c); err != nil {
		return err
	}
	m.change(func() { c.Status = store.Retiring })

	sleep := c.pool.workload.Load().Sleep
	ctx, cancel := context.WithTimeout(m.ctx, sleep.StopTimeout+engineTimeout)
	defer cancel()
	began := time.Now()
	// Files that the app could still write to are not safe to move.
	if err := c.factory.Stop(ctx, c.ID, sleep.StopSignal, sleep.StopTimeout); err != nil && !errors.Is(err, provider.ErrNotFound) {
		return fmt.Errorf("stop %s: %w", c.ID, err)
	}
	if time.Since(began) >= sleep.StopTimeout && sleep.StopSignal != "SIGKILL" {
		m.reportKill(ctx, key, c, sleep.StopTimeout)
	}
	return m.State.MoveOut(m.ctx, c.ID, c.owner(key))
}

// reportKill follows a stop that has used up its time.
func (m *Manager) reportKill(ctx context.Context, key store.Key, c *container, grace time.Duration) {
	const killedCode = 128 + 9
	if now, err := c.factory.Inspect(ctx, c.ID); err == nil && now.ExitCode == killedCode {
		m.Log.Warn("killed an app that had not exited at the end of its stop_timeout",
			"tenant", key.Tenant, "pool", key.Pool, "stop_timeout", grace.String())
	}
}

// remove deletes a retiring container that has no tenant's files.
func (m *Manager) remove(c *container) {
	ctx, cancel := context.WithTimeout(m.ctx, engineTimeout)
	defer cancel()
	// A warm one that we give up on is still warm in the database.
	err := m.condemn(ctx, c)
	if err == nil || store.IsFull(err) { // removing it makes room
		err = c.factory.Remove(ctx, c.ID)
	}
	if err == nil {
		err = m.discard(c.ID)
	}
	if err == nil {
		err = m.Store.DeleteContainer(ctx, c.ID)
	}
	if err != nil && m.ctx.Err() == nil {
		m.Log.Warn("cannot remove a container yet", "container", c.ID, "error", err)
	}
	m.change(func() {
		c.busy = false
		if c.removal.note(err); err == nil {
			m.untrack(c)
			c.pool.crowdedAt = time.Time{}
		}
	})
}

func (m *Manager) discard(id string) error {
	err := m.State.Local.Discard(id)
	if errors.Is(err, state.ErrBadRecord) {
		var path string
		if path, err = m.State.Local.SetAside(id); err == nil {
			m.Log.Error("set aside files whose owner cannot be told; move them to the tenant's directory yourself", "dir", path)
		}
	}
	return err
}
