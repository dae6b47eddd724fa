package cache

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"dormouse/internal/event"
	"dormouse/watcher"
)

// history is what earlier checks and runs leave to later ones.
type history struct {
	last                    *Summary
	evictions, evictedBytes int64
	// stuck is the pressure that the last run found nothing to evict for.
	stuck Reason
	// restUntil spares snapshots from going through many entries in vain again.
	restUntil time.Time
	// unfinished is why a run began that then had no time to reach the low watermark.
	unfinished Reason
	// slowSurveys is set if the last one took more time than a claim can spare.
	slowSurveys bool
	// toldLowered and toldFault keep the log from repeating itself.
	toldLowered, toldFault bool
}

// Check evicts if the high watermark or the reserve says so. When neither does,
// it costs a statfs and the measuring of what has changed.
func (c *Cache) Check(ctx context.Context, trigger Trigger) { c.check(ctx, trigger, hurried) }

func (c *Cache) check(ctx context.Context, trigger Trigger, pace pace) {
	fault := c.settle(ctx, pace) // the sizes that are known may call for an eviction even so
	if ctx.Err() != nil {
		return
	}
	g, err := c.readFor(0)
	c.announce(trigger, g, cmp.Or(err, fault))
	if err != nil || c.due(g, pace) == "" {
		return
	}
	// A snapshot has better things to do than to wait for another's run.
	giveUp := time.Now().Add(patience)
	taken, err := c.running.take(ctx, func() bool { return pace == unhurried || time.Now().Before(giveUp) })
	if !taken {
		if err != nil && ctx.Err() == nil {
			c.log.Warn("cannot evict from the cache; will try again", "error", err)
		}
		return
	}
	defer c.running.release()
	if r, err := c.begin(ctx, trigger, pace, 0); err == nil {
		if r.Reason = c.due(r.gauge, pace); r.Reason != "" {
			r.work(ctx, c.line())
			r.end()
		}
	}
}

// due is the reason for a run now, or "".
func (c *Cache) due(g gauge, pace pace) Reason {
	c.mu.Lock()
	defer c.mu.Unlock()
	if g.pressure() == "" {
		c.stuck = ""
	}
	if g.relieved() {
		c.unfinished = ""
	}
	if pace == unhurried {
		return cmp.Or(g.pressure(), c.unfinished)
	} else if time.Now().Before(c.restUntil) {
		return ""
	}
	return g.pressure()
}

// announce tells of a check, and of the fault that keeps it from measuring.
func (c *Cache) announce(trigger Trigger, g gauge, fault error) {
	verdict := "within the budget"
	if fault != nil {
		verdict = "not everything can be measured"
	} else if reason := g.pressure(); reason != "" {
		verdict = reason.phrase()
	}
	c.notify(watcher.Event{
		Type: event.CacheCheck, Service: event.CacheService, Err: fault,
		Message: fmt.Sprintf("%s: %s of %s used and %s free: %s", trigger, size(g.usage), size(g.limit), size(g.free), verdict),
		Figures: map[string]int64{
			"usage_bytes": g.usage, "effective_max_bytes": g.limit, "free_bytes": g.free, "reserve_bytes": g.reserve, "incoming_bytes": g.incoming,
		},
	})
	c.mu.Lock()
	news := fault != nil && !c.toldFault
	c.toldFault = fault != nil
	c.mu.Unlock()
	if news {
		c.log.Error("cannot measure the cache, so tenants without a local copy are refused", "error", fault)
	}
}

// Evict measures every copy afresh and applies the policy, or only tells what
// it would do. Like any other run, it evicts nothing unless there is pressure.
func (c *Cache) Evict(ctx context.Context, dryRun bool) (Summary, error) {
	c.survey(ctx)
	if fault := c.settle(ctx, unhurried); fault != nil || ctx.Err() != nil {
		return Summary{}, c.unavailable(ctx, fault, 0, "")
	}
	if !dryRun {
		if _, err := c.running.take(ctx, func() bool { return true }); err != nil {
			return Summary{}, c.unavailable(ctx, err, 0, "")
		}
		defer c.running.release()
	}
	r, err := c.begin(ctx, Manual, unhurried, 0)
	if err != nil {
		return Summary{}, c.unavailable(ctx, err, 0, "")
	}
	c.announce(Manual, r.gauge, nil)
	r.Reason, r.DryRun = r.gauge.pressure(), dryRun
	r.work(ctx, c.line())
	return r.end(), ctx.Err()
}
