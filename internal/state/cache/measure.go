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

// runMode says whether a caller is waiting for the work. Foreground work is limited by foregroundTimeout.
type runMode bool

const (
	foreground runMode = true
	background runMode = false
)

// measureChanged measures the copies that have changed, and returns the first error. In the foreground it
// stops after foregroundTimeout and leaves the rest to Run; those copies keep their old sizes meanwhile.
func (c *Cache) measureChanged(ctx context.Context, mode runMode) (firstErr error) {
	if len(c.changedEntries()) == 0 {
		return nil
	}
	if mode == foreground {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, foregroundTimeout)
		defer cancel()
	}
	if c.measuring.Acquire(ctx) != nil {
		return nil
	}
	defer c.measuring.Release()
	for _, e := range c.changedEntries() {
		err := c.measure(ctx, e, nil)
		if ctx.Err() != nil {
			c.requestCheck(CatchUp)
			break
		}
		if firstErr == nil {
			firstErr = err
		}
	}
	return firstErr
}

// changedEntries returns the entries that have to be measured before the next decision.
func (c *Cache) changedEntries() []*entry {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Collect(maps.Keys(c.changed))
}

// localEntries returns the entries that have a local copy and satisfy match, which is called with mu held.
func (c *Cache) localEntries(match func(*entry) bool) (found []*entry) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, e := range c.entries {
		if e.Local && match(e) {
			found = append(found, e)
		}
	}
	return found
}

// refreshEntries finds the changes that the cache is not told about: it asks Copies whether blocks have
// ended, and measures the copies that containers may have written to.
func (c *Cache) refreshEntries(ctx context.Context) {
	for _, e := range c.localEntries(func(e *entry) bool { return e.externalBlock != "" && !e.volatile }) {
		c.refreshLocation(e)
	}
	for _, e := range c.localEntries(func(e *entry) bool { return e.volatile }) {
		_ = c.measure(ctx, e, nil) // measureChanged retries, and reports the error
	}
}

// measureAll measures every copy, finds the extents that they share, and records whether that was slow.
func (c *Cache) measureAll(ctx context.Context) {
	began := time.Now()
	c.measureTogether(ctx, c.localEntries(func(*entry) bool { return true }))
	c.mu.Lock()
	defer c.mu.Unlock()
	c.measureAllIsSlow = ctx.Err() != nil || time.Since(began) > foregroundTimeout/2
}

// remeasureShared measures the copies again if the accounting of shared extents may be out of date. If
// measuring all of them is slow, it takes only the copies that are known to share extents.
func (c *Cache) remeasureShared(ctx context.Context) {
	c.mu.Lock()
	stale, quick := c.overlapStale, !c.measureAllIsSlow
	c.mu.Unlock()
	switch {
	case !stale, ctx.Err() != nil:
	case quick:
		c.measureAll(ctx)
	default:
		c.measureTogether(ctx, c.localEntries(func(e *entry) bool { return e.shared > 0 }))
	}
}

// measureTogether measures entries with one meter, so that an extent that they share is counted only once. It sorts
// entries, ignores errors, and clears overlapStale unless ctx ends first.
func (c *Cache) measureTogether(ctx context.Context, entries []*entry) {
	c.mu.Lock()
	c.overlapStale = false
	c.mu.Unlock()
	// In a fixed order, an extent is counted for the same entry each time, so usage is correct even half way.
	slices.SortFunc(entries, func(a, b *entry) int { return compareKeys(a.Key, b.Key) })
	var meter disk.Meter
	for _, e := range entries {
		_ = c.measure(ctx, e, &meter) // measureChanged retries, and reports the error
	}
	c.mu.Lock()
	c.overlapStale = c.overlapStale || ctx.Err() != nil
	c.mu.Unlock()
}

// refreshLocation asks Copies for e's directory, and returns it. It records the Block in e, or that the copy is gone, unless e
// has no local copy or was used during the call.
func (c *Cache) refreshLocation(e *entry) (dir string) {
	c.mu.Lock()
	asked := c.nextSeqLocked()
	c.mu.Unlock()
	dir, block := c.copies.Locate(e.Key)
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case !e.Local, e.touchedSeq > asked: // the result is out of date
	case dir == "" && block == "":
		c.dropLocked(e)
	default:
		e.externalBlock, e.volatile = block, e.volatile || mayBeChanging(block)
	}
	return dir
}

// mayBeChanging reports whether a copy with this Block may be being written to.
func mayBeChanging(block Block) bool { return block == InUse || block == InTransfer }

// measure walks one local copy and records its size, unless it was dropped or measured again meanwhile. A copy that moved
// or could not be read keeps its old size, and is marked as changed. It also updates e's Block, by locate.
// common is the meter that the copies of one measureTogether share, or nil to measure this copy alone.
func (c *Cache) measure(ctx context.Context, e *entry, common *disk.Meter) error {
	if ctx.Err() != nil {
		return ctx.Err()
	}
	dir := c.refreshLocation(e)
	c.mu.Lock()
	began, busy := c.nextSeqLocked(), mayBeChanging(e.externalBlock)
	c.mu.Unlock()
	var found disk.Size
	var err error
	if dir != "" {
		found, err = c.fs.measure(ctx, cmp.Or(common, new(disk.Meter)), dir)
	}
	moved := c.refreshLocation(e) != dir

	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case ctx.Err() != nil:
		return ctx.Err()
	case !e.Local, e.measuredSeq > began:
		return nil
	case moved:
		c.changed[e] = struct{}{} // the walk may have seen only a part, so the old size stays until the next one
		return nil
	case errors.Is(err, fs.ErrNotExist):
		busy = true // the copy may be between two renames
	case err != nil:
		c.changed[e] = struct{}{}
		return fmt.Errorf("the local copy of %s: %w", e.Key, err)
	}
	e.measuredSeq, e.volatile = began, busy || mayBeChanging(e.externalBlock)
	if e.touchedSeq < began {
		delete(c.changed, e)
	}
	c.setSizeLocked(e, found, common == nil)
	return nil
}

// setSizeLocked records a measured size in e, but does not lower it if paths were skipped. alone means that the copy was
// measured without the others, so its overlap with them is an estimate, and overlapStale may be set.
func (c *Cache) setSizeLocked(e *entry, found disk.Size, alone bool) {
	if found.Skipped > 0 {
		found.Bytes = max(found.Bytes, e.Bytes) // unreadable directories still take up space
	}
	if alone {
		found.Overlap = min(e.Overlap, found.Shared)
		c.overlapStale = c.overlapStale || found.Shared > e.shared || found.Shared < e.shared && c.overlap > 0
	}
	e.shared = found.Shared
	c.editLocked(e, func() { e.Bytes, e.Overlap = found.Bytes, min(found.Overlap, found.Bytes) })
}

// filesystem is all that the cache needs from the disk. Tests replace it.
type filesystem interface {
	space() (total, free int64, err error)
	measure(ctx context.Context, meter *disk.Meter, dir string) (disk.Size, error)
	sharesExtents() bool
	// syncFreeSpace brings the result of space up to date, on a filesystem where it lags behind writes and
	// deletions.
	syncFreeSpace()
}

// dataDir is the real filesystem.
type dataDir string

func (d dataDir) space() (total, free int64, err error) { return disk.Space(string(d)) }
func (d dataDir) sharesExtents() bool                   { return disk.CanShareExtents(string(d)) }
func (d dataDir) syncFreeSpace()                        { disk.SyncFreeSpace(string(d)) }

func (dataDir) measure(ctx context.Context, meter *disk.Meter, dir string) (disk.Size, error) {
	return meter.Measure(ctx, dir)
}
