package tenant

import (
	"context"
	"errors"
	"time"

	"dormouse/internal/state"
	"dormouse/provider"
	"dormouse/watcher"
)

// health is the record of a claim's health checks. We run them ourselves: the
// engine also counts the time that the app spent paused, or waiting at its gate.
type health struct {
	last     time.Time
	running  bool
	failures int // in a row
}

// failing reports whether the app has died, or stayed unhealthy.
func (c *claim) failing() bool {
	c.mu.Lock()
	unhealthy := c.healthcheck != nil && c.health.failures >= c.healthcheck.Retries
	c.mu.Unlock()
	return unhealthy || c.service.Status().Crashes > 0
}

// noteIfStableLocked records that the app has run for stableAfter without failing.
func (c *claim) noteIfStableLocked() {
	if c.wasStable.Load() {
		return
	}
	c.mu.Lock()
	age := time.Since(c.times.Completed)
	c.mu.Unlock()
	if age >= stableAfter && !c.container.broken && !c.failing() {
		c.wasStable.Store(true)
	}
}

// outcomeOf tells how the run of a claim's app would count if it ended now.
func (m *Manager) outcomeOf(c *claim) state.Outcome {
	var broken bool
	m.locked(func() { broken = c.container.broken })
	switch {
	case !broken && !c.failing():
		return state.Ended
	case c.wasStable.Load():
		return state.FailedLate
	}
	return state.FailedEarly
}

// checkHealth begins a check if one is due. It takes no lease, so it neither
// wakes the app nor keeps it awake.
func (m *Manager) checkHealth(c *claim) {
	if c.healthcheck == nil {
		return
	}
	before := c.service.Status()
	c.mu.Lock()
	defer c.mu.Unlock()
	if before.State != watcher.Ready || c.health.running || min(time.Since(c.health.last), time.Since(before.Since)) < c.healthcheck.Interval {
		return
	}
	c.health.running = true
	m.spawn(func() {
		ctx, cancel := context.WithTimeout(m.ctx, c.healthcheck.Timeout)
		defer cancel()
		freezes := c.freezes.Load()
		result, err := c.exec(ctx, c.healthcheck.Command)
		frozen := freezes%2 == 1 || c.freezes.Load() != freezes
		slept := !c.service.Status().Since.Equal(before.Since)

		c.mu.Lock()
		defer c.mu.Unlock()
		c.health.last, c.health.running = time.Now(), false
		switch {
		case slept, errors.Is(err, provider.ErrUnavailable), errors.Is(err, provider.ErrRefused):
		case err == nil && result.ExitCode == 0:
			c.health.failures = 0
		case !frozen:
			c.health.failures++
		}
	})
}
