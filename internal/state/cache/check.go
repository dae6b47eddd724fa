package cache

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"dormouse/internal/event"
	"dormouse/watcher"
)

// runHistory is what the cache remembers of earlier checks and eviction runs.
type runHistory struct {
	last                    *Summary
	evictions, evictedBytes int64
	// stuckReason is the Reason of the last run, if that could evict nothing.
	stuckReason Reason
	// cooldownUntil is the time before which foreground checks start no run, since the last one went
	// through many entries in vain.
	cooldownUntil time.Time
	// unfinishedReason is the Reason of the last run, if that ran out of time before it reached the low watermark.
	unfinishedReason Reason
	// measureAllIsSlow is set if the last measureAll took more time than a claim can spare.
	measureAllIsSlow bool
}

// Check publishes a check event, and evicts copies if usage is above the high watermark or free space is under the reserve. It
// leaves slow work to Run. Within the budget, it costs a statfs and the measuring of the copies that have changed.
func (c *Cache) Check(ctx context.Context, trigger Trigger) { c.check(ctx, trigger, foreground) }

// check measures the changed copies, publishes a check event, and runs an eviction if evictionReason gives a reason. In
// the foreground it evicts nothing if another run keeps the run lock for foregroundTimeout.
func (c *Cache) check(ctx context.Context, trigger Trigger, mode runMode) {
	measureErr := c.measureChanged(ctx, mode) // after a failure, the known sizes may still require an eviction
	if ctx.Err() != nil {
		return
	}
	d, err := c.readDiskForDecision(0)
	if err != nil {
		c.publishCheck(trigger, d, err)
		return
	}
	c.publishCheck(trigger, d, measureErr)
	if c.evictionReason(d, mode) == "" {
		return
	}
	// In the foreground, the wait for another run is limited, so that it does not delay a snapshot.
	giveUp := time.Now().Add(foregroundTimeout)
	acquired, err := c.runLock.acquire(ctx, func() bool { return mode == background || time.Now().Before(giveUp) })
	if !acquired {
		if err != nil && ctx.Err() == nil {
			c.log.Warn("cannot evict from the cache; will try again", "error", err)
		}
		return
	}
	defer c.runLock.release()
	if r, err := c.beginRun(ctx, trigger, mode, 0); err == nil {
		if r.Reason = c.evictionReason(r.reading, mode); r.Reason != "" {
			r.evictInOrder(ctx, c.evictionOrder())
			r.finish()
		}
	}
}

// evictionReason returns the reason to start an eviction run, or "" for none. In the background that
// includes finishing a run that ran out of time, and in the foreground there is none during a cooldown. It
// also forgets the stuck or unfinished run if d shows that its reason has ended.
func (c *Cache) evictionReason(d diskReading, mode runMode) Reason {
	c.mu.Lock()
	defer c.mu.Unlock()
	if d.pressure() == "" {
		c.stuckReason = ""
	}
	if d.relieved() {
		c.unfinishedReason = ""
	}
	if mode == background {
		return cmp.Or(d.pressure(), c.unfinishedReason)
	} else if time.Now().Before(c.cooldownUntil) {
		return ""
	}
	return d.pressure()
}

// publishCheck publishes the event for a check, with its figures and any error in measuring. It logs the
// first of a series of such errors.
func (c *Cache) publishCheck(trigger Trigger, d diskReading, measureErr error) {
	outcome := "within the budget"
	if measureErr != nil {
		outcome = "not everything can be measured"
	} else if reason := d.pressure(); reason != "" {
		outcome = reason.phrase()
	}
	c.notify(watcher.Event{
		Type: event.CacheCheck, Service: event.CacheService, Err: measureErr,
		Message: fmt.Sprintf("%s: %s of %s used and %s free: %s", trigger, formatBytes(d.usage), formatBytes(d.limit), formatBytes(d.free), outcome),
		Figures: map[string]int64{
			"usage_bytes": d.usage, "effective_max_bytes": d.limit, "free_bytes": d.free, "reserve_bytes": d.reserve, "incoming_bytes": d.incoming,
		},
	})
	if logged := c.loggedMeasureError.Swap(measureErr != nil); measureErr != nil && !logged {
		c.log.Error("cannot measure the cache, so tenants without a local copy are refused", "error", measureErr)
	}
}

// Evict measures every copy again and runs an eviction, or with dryRun only reports what that would do.
// Like any other run, it evicts nothing unless a limit is exceeded.
func (c *Cache) Evict(ctx context.Context, dryRun bool) (Summary, error) {
	c.measureAll(ctx)
	if measureErr := c.measureChanged(ctx, background); measureErr != nil || ctx.Err() != nil {
		return Summary{}, c.unavailableError(ctx, measureErr, 0, "")
	}
	if !dryRun {
		if _, err := c.runLock.acquire(ctx, func() bool { return true }); err != nil {
			return Summary{}, c.unavailableError(ctx, err, 0, "")
		}
		defer c.runLock.release()
	}
	r, err := c.beginRun(ctx, Manual, background, 0)
	if err != nil {
		return Summary{}, c.unavailableError(ctx, err, 0, "")
	}
	c.publishCheck(Manual, r.reading, nil)
	r.Reason, r.DryRun = r.reading.pressure(), dryRun
	r.evictInOrder(ctx, c.evictionOrder())
	return r.finish(), ctx.Err()
}

// Trigger is what caused a check.
type Trigger string

// The triggers.
const (
	Startup         Trigger = "startup"
	Periodic        Trigger = "periodic"
	BeforeRestore   Trigger = "before_restore"
	BeforeSnapshot  Trigger = "before_snapshot"
	AfterSnapshot   Trigger = "after_snapshot"
	Manual          Trigger = "manual"
	CapacityChanged Trigger = "capacity_changed"
	DiskFull        Trigger = "disk_full"
	// CatchUp finishes what a claim or a snapshot had no time for.
	CatchUp Trigger = "catch_up"
)
