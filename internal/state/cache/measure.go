package cache

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"slices"
	"time"

	"dormouse/internal/state/disk"
)

// pace tells whether somebody is waiting.
type pace bool

const (
	hurried   pace = true
	unhurried pace = false
)

// settle measures the copies that have changed. In a hurry it leaves the rest
// to Run once patience is up, and their old sizes stand meanwhile.
func (c *Cache) settle(ctx context.Context, pace pace) (fault error) {
	if len(c.changedEntries()) == 0 {
		return nil
	}
	if pace == hurried {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, patience)
		defer cancel()
	}
	if c.measuring.Acquire(ctx) != nil {
		return nil
	}
	defer c.measuring.Release()
	for _, e := range c.changedEntries() {
		err := c.measure(ctx, e, nil)
		if ctx.Err() != nil {
			c.nudge(CatchUp)
			break
		}
		fault = cmp.Or(fault, err)
	}
	return fault
}

func (c *Cache) changedEntries() []*entry {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Collect(maps.Keys(c.changed))
}

// copies returns the entries with a local copy that match, which is called under mu.
func (c *Cache) copies(match func(*entry) bool) (found []*entry) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, e := range c.entries {
		if e.Local && match(e) {
			found = append(found, e)
		}
	}
	return found
}

// refresh catches up on what nobody announces: containers write, and blocks lift.
func (c *Cache) refresh(ctx context.Context) {
	for _, e := range c.copies(func(e *entry) bool { return e.held != "" && !e.restless }) {
		c.locate(e)
	}
	for _, e := range c.copies(func(e *entry) bool { return e.restless }) {
		_ = c.measure(ctx, e, nil) // settle meets the fault again
	}
}

// survey measures every copy, and finds the extents that they share.
func (c *Cache) survey(ctx context.Context) {
	began := time.Now()
	c.measureTogether(ctx, c.copies(func(*entry) bool { return true }))
	c.mu.Lock()
	defer c.mu.Unlock()
	c.slowSurveys = ctx.Err() != nil || time.Since(began) > patience/2
}

// recount is a survey for when shared extents may have changed hands. If a
// whole one is slow, it takes only the copies that are known to have any.
func (c *Cache) recount(ctx context.Context) {
	c.mu.Lock()
	stale, quick := c.overlapStale, !c.slowSurveys
	c.mu.Unlock()
	switch {
	case !stale, ctx.Err() != nil:
	case quick:
		c.survey(ctx)
	default:
		c.measureTogether(ctx, c.copies(func(e *entry) bool { return e.shared > 0 }))
	}
}

func (c *Cache) measureTogether(ctx context.Context, entries []*entry) {
	c.mu.Lock()
	c.overlapStale = false
	c.mu.Unlock()
	// In a fixed order the same entry pays for an extent each time, so usage is right even half way.
	slices.SortFunc(entries, func(a, b *entry) int { return compareKeys(a.Key, b.Key) })
	var meter disk.Meter
	for _, e := range entries {
		_ = c.measure(ctx, e, &meter) // settle meets the fault again
	}
	c.mu.Lock()
	c.overlapStale = c.overlapStale || ctx.Err() != nil
	c.mu.Unlock()
}

// locate asks the holder about an entry, and notes the answer.
func (c *Cache) locate(e *entry) (dir string) {
	c.mu.Lock()
	asked := c.tick()
	c.mu.Unlock()
	dir, block := c.holder.Locate(e.Key)
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case !e.Local, e.touched > asked: // the answer is out of date
	case dir == "" && block == "":
		c.drop(e)
	default:
		e.held, e.restless = block, e.restless || writes(block)
	}
	return dir
}

// writes reports whether a copy that is held for this reason may be changing.
func writes(block Block) bool { return block == InUse || block == InTransfer }

// measure walks one copy: with others if they have a meter in common, or else alone.
func (c *Cache) measure(ctx context.Context, e *entry, common *disk.Meter) error {
	if ctx.Err() != nil {
		return ctx.Err()
	}
	dir := c.locate(e)
	c.mu.Lock()
	began, busy := c.tick(), writes(e.held)
	c.mu.Unlock()
	var found disk.Size
	var err error
	if dir != "" {
		found, err = c.fs.measure(ctx, cmp.Or(common, new(disk.Meter)), dir)
	}
	moved := c.locate(e) != dir

	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case ctx.Err() != nil:
		return ctx.Err()
	case !e.Local, e.measured > began:
		return nil
	case moved:
		c.changed[e] = struct{}{} // the walk saw a part at best, so the old size stands until the next
		return nil
	case errors.Is(err, fs.ErrNotExist):
		busy = true // between two renames, perhaps
	case err != nil:
		c.changed[e] = struct{}{}
		return fmt.Errorf("the local copy of %s: %w", e.Key, err)
	}
	e.measured, e.restless = began, busy || writes(e.held)
	if e.touched < began {
		delete(c.changed, e)
	}
	c.resize(e, found, common == nil)
	return nil
}

// resize records what a walk found. The caller holds mu.
func (c *Cache) resize(e *entry, found disk.Size, alone bool) {
	if found.Skipped > 0 {
		found.Bytes = max(found.Bytes, e.Bytes) // a directory does not shrink by being closed
	}
	if alone {
		found.Overlap = min(e.Overlap, found.Shared)
		c.overlapStale = c.overlapStale || found.Shared > e.shared || found.Shared < e.shared && c.overlap > 0
	}
	e.shared = found.Shared
	c.edit(e, func() { e.Bytes, e.Overlap = found.Bytes, min(found.Overlap, found.Bytes) })
}
