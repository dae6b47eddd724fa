package tenant

import (
	"errors"
	"time"

	"dormouse/config"
	"dormouse/internal/store"
)

// reached reports whether a limit is set, and that much time has elapsed.
func reached(elapsed, limit time.Duration) bool { return limit > 0 && elapsed >= limit }

// exceededLimit returns the first of max_lifetime and max_idle that a claim with these times has reached, or nil.
func exceededLimit(times store.ClaimTimes, limits *config.Limits) *ExpiredError {
	if age := time.Since(times.Created); reached(age, limits.MaxLifetime) {
		return &ExpiredError{store.Expiry{Code: LifetimeExceeded, Elapsed: age, Limit: limits.MaxLifetime}}
	}
	if idle := time.Since(times.Active); reached(idle, limits.MaxIdle) {
		return &ExpiredError{store.Expiry{Code: IdleExceeded, Elapsed: idle, Limit: limits.MaxIdle}}
	}
	return nil
}

// enforceLimitsLocked closes the claim for good if it has reached a limit, and cancels the uses under
// way. The sweeper then ends the claim. It returns why the claim is closed, or nil if it is open.
func (c *claim) enforceLimitsLocked(limits *config.Limits) error {
	if c.closed != nil || limits.MaxLifetime == 0 && limits.MaxIdle == 0 {
		return c.closed
	}
	if expiry := exceededLimit(c.currentTimesLocked(), limits); expiry != nil {
		c.closed = expiry
		c.cancelUses(expiry)
	}
	return c.closed
}

// closeIfExpired returns the limit that the claim has reached, or nil. A claim that has reached one is closed, and its uses are cancelled.
func (c *claim) closeIfExpired() *ExpiredError {
	c.mu.Lock()
	defer c.mu.Unlock()
	expiry, _ := errors.AsType[*ExpiredError](c.enforceLimitsLocked(&c.workload().Limits))
	return expiry
}

// currentTimes returns the claim's times, in which a use under way counts as a use at this moment.
func (c *claim) currentTimes() store.ClaimTimes {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.currentTimesLocked()
}

func (c *claim) currentTimesLocked() store.ClaimTimes {
	times := c.times
	if c.inUseLocked() {
		times.Used = time.Now()
		if c.uses[command]+c.uses[fileAccess] > 0 || c.workload().Limits.CountTraffic {
			times.Active = times.Used
		}
	}
	return times
}

// idleReason is the setting by which a claim has been idle long enough to be released.
type idleReason int

const (
	notIdle idleReason = iota
	idleTimeoutReached
	fileIdleTTLReached
)

// checkIdle returns by which setting, if any, the claim has been idle long enough to be released, given the time of the last write
// to its files. A claim in use is not idle. With andClose, an idle claim is closed in the same instant, so that no use slips in.
func (c *claim) checkIdle(lastWrite time.Time, andClose bool) idleReason {
	settings := &c.workload().Pool
	c.mu.Lock()
	defer c.mu.Unlock()
	unusedFor, reason := time.Since(c.times.Used), notIdle
	switch {
	case c.inUseLocked():
	case reached(min(unusedFor, time.Since(lastWrite)), settings.FileIdleTTL):
		reason = fileIdleTTLReached
	case reached(min(unusedFor, c.container.Pool.IdleTimeoutAge()), settings.IdleTimeout):
		reason = idleTimeoutReached
	}
	if reason != notIdle && andClose {
		c.closeLocked()
	}
	return reason
}
