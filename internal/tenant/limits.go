package tenant

import (
	"errors"
	"math"
	"time"

	"dormouse/config"
	"dormouse/internal/store"
)

// checkLimits returns why the claim is closed, and closes it for good if it has
// run into a limit, which ends the uses under way. The sweeper does the rest. c.mu is held.
func (c *claim) checkLimits(limits *config.Limits) error {
	if c.closed != nil || limits.MaxLifetime == 0 && limits.MaxIdle == 0 {
		return c.closed
	}
	if expiry := exceeded(c.current(limits), limits); expiry != nil {
		c.closed = expiry
		c.revoke(expiry)
	}
	return c.closed
}

// exceeded returns the first limit that a claim with these times has run into, if any.
func exceeded(times store.Claim, limits *config.Limits) *ExpiredError {
	if age := time.Since(times.Created); limits.MaxLifetime > 0 && age >= limits.MaxLifetime {
		return &ExpiredError{store.Expiry{Code: LifetimeExceeded, Elapsed: age, Limit: limits.MaxLifetime}}
	}
	if idle := time.Since(times.Active); limits.MaxIdle > 0 && idle >= limits.MaxIdle {
		return &ExpiredError{store.Expiry{Code: IdleExceeded, Elapsed: idle, Limit: limits.MaxIdle}}
	}
	return nil
}

// current returns the claim's times, counting a use under way as now. c.mu is held.
func (c *claim) current(limits *config.Limits) store.Claim {
	times := c.times
	if c.inUse() {
		times.Used = time.Now()
		if c.users[command]+c.users[fileAccess] > 0 || limits.CountTraffic {
			times.Active = times.Used
		}
	}
	return times
}

// expired returns the limit that the claim has run into, if any.
func (c *claim) expired() *ExpiredError {
	c.mu.Lock()
	defer c.mu.Unlock()
	expiry, _ := errors.AsType[*ExpiredError](c.checkLimits(&c.pool.workload.Load().Limits))
	return expiry
}

// idleness is a reason to release a claim that nobody has asked to.
type idleness int

const (
	notIdle idleness = iota
	unused
	unwritten
)

// noteIdleTimeout gives the claims the whole of an idle timeout that is about to be introduced or shortened.
func (p *pool) noteIdleTimeout(next time.Duration) {
	before := p.workload.Load().Pool.IdleTimeout
	if next > 0 && (before == 0 || next < before) {
		p.idleClockStart.Store(new(time.Now()))
	}
}

// idleTimeoutAge returns the time since a reload last introduced or shortened the idle timeout.
func (p *pool) idleTimeoutAge() time.Duration {
	if start := p.idleClockStart.Load(); start != nil {
		return time.Since(*start)
	}
	return math.MaxInt64
}

// idle says whether the claim is to be released, given the time of its last
// write. With andClose, it is then closed in the same instant.
func (c *claim) idle(lastWrite time.Time, andClose bool) idleness {
	settings := &c.pool.workload.Load().Pool
	c.mu.Lock()
	defer c.mu.Unlock()
	quiet, why := time.Since(c.times.Used), notIdle
	switch {
	case c.inUse():
	case settings.FileIdleTTL > 0 && min(quiet, time.Since(lastWrite)) >= settings.FileIdleTTL:
		why = unwritten
	case settings.IdleTimeout > 0 && min(quiet, c.pool.idleTimeoutAge()) >= settings.IdleTimeout:
		why = unused
	}
	if why != notIdle && andClose && c.closed == nil {
		c.closed = errLeaving
	}
	return why
}
