package tenant

import (
	"context"
	"errors"
	"time"

	"dormouse/internal/state"
	"dormouse/internal/tenant/pool"
	"dormouse/provider"
	"dormouse/watcher"
)

// health is the record of a claim's health checks. Dormouse runs them itself, because
// the engine also counts the time that the app spent paused, or waiting at its gate.
type health struct {
	lastCheck time.Time
	running   bool
	failures  int // in a row
}

// failing reports whether the app has ever exited or failed to wake under this claim, or
// has failed as many health checks in a row as its settings allow.
func (c *claim) failing() bool {
	_, _, crashes := c.service.BriefStatus()
	c.mu.Lock()
	defer c.mu.Unlock()
	return crashes > 0 || c.healthcheck != nil && c.health.failures >= c.healthcheck.Retries
}

// recordIfStable sets wasStable if the app has run for [pool.StableAfter] and has not failed.
func (c *claim) recordIfStable() {
	if !c.wasStable.Load() && time.Since(c.currentTimes().Completed) >= pool.StableAfter && c.outcome() == state.Ended {
		c.wasStable.Store(true)
	}
}

// outcome returns how the run of the claim's app would count if it ended now: as a good run, or as an early or a late failure.
func (c *claim) outcome() state.Outcome {
	switch {
	case c.container.Info().State != pool.ClaimedLost && !c.failing():
		return state.Ended
	case c.wasStable.Load():
		return state.FailedLate
	}
	return state.FailedEarly
}

// startHealthCheckIfDue begins the container's health check, if it has one, in the background once the interval has passed since
// both the last check and the wake, unless one is running. It takes no lease, so it neither wakes the app nor keeps it awake.
func (c *claim) startHealthCheckIfDue() {
	if c.healthcheck == nil {
		return
	}
	serviceState, since, _ := c.service.BriefStatus()
	c.mu.Lock()
	defer c.mu.Unlock()
	if serviceState == watcher.Ready && !c.health.running && min(time.Since(c.health.lastCheck), time.Since(since)) >= c.healthcheck.Interval {
		c.health.running = true
		c.env.background.Go(func() { c.runHealthCheck(since) })
	}
}

// runHealthCheck runs the health command once, and records the result. A failure does not count if the
// engine was unavailable or refused, or if the app was frozen meanwhile or has slept since readySince.
func (c *claim) runHealthCheck(readySince time.Time) {
	ctx, cancel := context.WithTimeout(c.env.ctx, c.healthcheck.Timeout)
	defer cancel()
	freezes := c.freezes.Load()
	result, err := c.exec(ctx, c.healthcheck.Command)
	frozen := freezes%2 == 1 || c.freezes.Load() != freezes
	_, since, _ := c.service.BriefStatus()

	c.mu.Lock()
	defer c.mu.Unlock()
	c.health.lastCheck, c.health.running = time.Now(), false
	switch {
	case !since.Equal(readySince), errors.Is(err, provider.ErrUnavailable), errors.Is(err, provider.ErrRefused):
	case err == nil && result.ExitCode == 0:
		c.health.failures = 0
	case !frozen:
		c.health.failures++
	}
}
