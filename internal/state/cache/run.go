package cache

import (
	"context"
	"fmt"
	"time"

	"dormouse/internal/syncx"
)

const (
	// lagTimeout is how long a run waits for the room of what it has deleted to show.
	lagTimeout = 500 * time.Millisecond
	lagRetry   = 10 * time.Millisecond
	// maxVainWaits ends a run whose evictions bring no room back, before it has emptied the cache.
	maxVainWaits = 3
)

// run is one pass along the line. Unless it is dry, its goroutine holds the run lock.
type run struct {
	report
	cache *Cache
	pace  pace
	// gauge is the latest reading, or in a dry run the latest estimate.
	gauge gauge
	// expectedFree is what will be free once the filesystem has caught up with the evictions.
	expectedFree          int64
	vainWaits, askedAgain int
	// fault is why the gauge could not be read again.
	fault error
}

// begin takes a reading that is good enough to delete by.
func (c *Cache) begin(ctx context.Context, trigger Trigger, pace pace, incoming int64) (*run, error) {
	r := &run{cache: c, pace: pace}
	r.Trigger, r.At, r.Choices = trigger, time.Now(), []Choice{}
	r.reread(ctx)
	if r.fault == nil {
		r.gauge, r.fault = c.readFor(incoming)
	}
	r.UsageBeforeBytes, r.FreeBeforeBytes, r.expectedFree = r.gauge.usage, r.gauge.free, r.gauge.free
	return r, r.fault
}

// reread measures again. All of a run's recounts share one allowance of time.
func (r *run) reread(ctx context.Context) {
	ctx, cancel := context.WithDeadline(ctx, r.At.Add(patience))
	defer cancel()
	r.cache.recount(ctx)
	g, err := r.cache.read()
	if r.fault = err; err == nil {
		g.incoming = r.gauge.incoming
		r.gauge = g
	}
}

// work goes along the line until the pressure is relieved.
func (r *run) work(ctx context.Context, line []candidate) {
	for _, next := range line {
		wanted := r.Reason != "" && !r.gauge.relieved()
		if !wanted && r.Trigger != Manual || r.mustStop(ctx) {
			return
		}
		block, local := r.vet(next)
		switch {
		case !local:
			if !r.DryRun {
				r.reread(ctx)
			}
		case block != "":
			r.keep(next, block)
		case !wanted:
			r.spare(next)
		case r.DryRun:
			r.gauge.usage, r.gauge.free = r.gauge.usage-next.charge, r.gauge.free+next.charge
			r.evicted(next, r.gauge.usage+next.charge)
		default:
			r.evict(ctx, next)
		}
	}
}

func (r *run) mustStop(ctx context.Context) bool {
	r.outOfTime = r.outOfTime || r.mayLeaveTheRest() && r.Evicted+r.Failed > 0 && time.Since(r.At) > patience
	return r.outOfTime || ctx.Err() != nil || r.fault != nil || r.vainWaits == maxVainWaits
}

// mayLeaveTheRest reports whether somebody waits for evictions that Run could do. An admission has to see its own room made.
func (r *run) mayLeaveTheRest() bool {
	needed := r.Trigger == BeforeRestore && r.gauge.pressure() != ""
	return r.pace == hurried && !needed
}

func (r *run) evict(ctx context.Context, next candidate) {
	before := r.gauge.usage
	removing := ctx
	if r.mayLeaveTheRest() {
		// The holder reads the copy's snapshot back first, which takes long for a large one.
		var cancel context.CancelFunc
		removing, cancel = context.WithTimeout(ctx, patience)
		defer cancel()
	}
	block, err := r.cache.remove(removing, next, fmt.Sprintf("%s (%s)", r.Reason, r.Trigger))
	r.outOfTime = block != "" && removing.Err() != nil && ctx.Err() == nil
	switch {
	case err != nil:
		r.failed(next, err)
	case block != "":
		r.keep(next, block)
	default:
		r.reread(ctx)
		r.awaitRoom(ctx, before-r.gauge.usage)
		r.evicted(next, before)
	}
}

// awaitRoom waits for a filesystem that frees room late, once the evictions so far should be enough.
func (r *run) awaitRoom(ctx context.Context, freed int64) {
	r.expectedFree = max(r.expectedFree+freed, r.gauge.free)
	if deficit := r.gauge.deficit(); deficit <= 0 || deficit > r.expectedFree-r.gauge.free {
		return
	}
	had := r.gauge.free
	r.cache.commit()
	deadline := time.Now().Add(lagTimeout)
	for r.reread(ctx); r.gauge.deficit() > 0 && time.Now().Before(deadline) && syncx.Sleep(ctx, lagRetry) == nil; {
		r.reread(ctx)
	}
	r.expectedFree = r.gauge.free
	if r.vainWaits++; r.gauge.free > had {
		r.vainWaits = 0
	}
}

// remove has the holder delete a copy, and records that.
func (c *Cache) remove(ctx context.Context, next candidate, why string) (Block, error) {
	if err := c.deleting.Acquire(ctx); err != nil {
		return "", err
	}
	defer c.deleting.Release()
	if block, _ := c.standing(next); block != "" {
		return block, nil
	}
	block, err := c.holder.Evict(ctx, next.key)

	c.mu.Lock()
	defer c.mu.Unlock()
	e := next.entry
	switch {
	case c.entries[e.Key] != e: // forgotten meanwhile
	case err != nil:
		c.changed[e] = struct{}{} // some of it may be gone
	case block != "":
		e.held, e.restless = block, e.restless || writes(block)
	default:
		c.evictions, c.evictedBytes = c.evictions+1, c.evictedBytes+e.charge()
		c.edit(e, func() { e.EvictedAt, e.EvictedWhy = time.Now(), why })
		c.drop(e)
		if e.touched != next.touched {
			c.touch(e.Key) // claimed since the holder let go, so there may be a new copy
		}
	}
	return block, err
}
