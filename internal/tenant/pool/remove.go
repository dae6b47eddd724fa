package pool

import (
	"context"
	"errors"
	"fmt"
	"time"

	"dormouse/internal/state"
	"dormouse/internal/store"
	"dormouse/provider"
)

// Stop stops a tenant's container, with the workload's signal and timeout. It
// logs a warning if the app had to be killed. A container that is gone counts as stopped.
func (c *Container) Stop(tenant string) error {
	const killedCode = 128 + 9
	sleep := c.Pool.Workload().Sleep
	ctx, cancel := context.WithTimeout(c.set.ctx, sleep.StopTimeout+engineTimeout)
	defer cancel()
	began := time.Now()
	if err := c.Factory.Stop(ctx, c.ID, sleep.StopSignal, sleep.StopTimeout); err != nil && !errors.Is(err, provider.ErrNotFound) {
		return fmt.Errorf("stop %s: %w", c.ID, err)
	}
	if time.Since(began) < sleep.StopTimeout || sleep.StopSignal == "SIGKILL" {
		return nil
	}
	if inspected, err := c.Factory.Inspect(ctx, c.ID); err == nil && inspected.ExitCode == killedCode {
		c.set.Log.Warn("killed an app that had not exited at the end of its stop_timeout",
			"tenant", tenant, "pool", c.Pool.id, "stop_timeout", sleep.StopTimeout.String())
	}
	return nil
}

// ReportMoveOut records how an attempt to stop the container and move its tenant's files out has ended. After a
// success the container has no tenant, so the sweep removes it. A failure counts as a failed removal.
func (c *Container) ReportMoveOut(err error) {
	c.set.change(func() {
		c.removal.Record(err)
		if err == nil {
			c.tenant = ""
		}
	})
}

// AwaitRemoval waits until the container has been removed, or an attempt at that
// has failed. Such a failure is no error: it is retried, and affects no tenant.
func (c *Container) AwaitRemoval() error {
	return c.set.waitUntil(c.set.ctx, func() bool { return c.set.containers[c.ID] == nil || c.removal.Err != nil })
}

// remove deletes a retiring container that has no tenant's files, and takes it out of its pool.
// After a failure it leaves the container for a later sweep.
func (c *Container) remove() {
	s := c.set
	err := c.deleteEverywhere()
	if err != nil && s.ctx.Err() == nil {
		s.Log.Warn("cannot remove a container yet", "container", c.ID, "error", err)
	}
	s.change(func() {
		c.busy = false
		c.removal.Record(err)
		if err == nil {
			c.untrackLocked()
			c.Pool.clusterFullAt = time.Time{}
		}
	})
}

// deleteEverywhere records the container as retiring, and deletes it from its engine, this disk and the database, in that
// order. If its owner record is damaged, its directory is set aside for the operator instead of being deleted.
func (c *Container) deleteEverywhere() error {
	s := c.set
	ctx, cancel := context.WithTimeout(s.ctx, engineTimeout)
	defer cancel()
	// A warm container that has been given up is still warm in the database.
	// A full disk is no reason to stop here, since the removal makes room.
	if err := c.RecordRetiring(ctx); err != nil && !store.IsFull(err) {
		return err
	}
	if err := c.Factory.Remove(ctx, c.ID); err != nil {
		return err
	}
	if err := s.Local.Discard(c.ID); errors.Is(err, state.ErrBadRecord) {
		path, err := s.Local.SetAside(c.ID)
		if err != nil {
			return err
		}
		s.Log.Error("set aside files whose owner cannot be told; move them to the tenant's directory yourself", "dir", path)
	} else if err != nil {
		return err
	}
	return s.Store.DeleteContainer(ctx, c.ID)
}
