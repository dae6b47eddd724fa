package cache

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"dormouse/internal/syncx"
	"dormouse/watcher"
)

const (
	// freeSpaceTimeout is how long a run waits for the space of deleted copies to show as free.
	freeSpaceTimeout = 500 * time.Millisecond
	freeSpacePoll    = 10 * time.Millisecond
	// maxFailedWaits is how many waits in a row may bring no free space before a run stops. Without it,
	// such a run would empty the cache.
	maxFailedWaits = 3
)

// evictionRun is one pass over the candidates for eviction. Unless it is a dry run, its goroutine holds
// the run lock.
type evictionRun struct {
	Summary
	cache *Cache
	mode  runMode
	// reading is the latest reading of the disk, or in a dry run the latest estimate.
	reading diskReading
	// expectedFree is what will be free once the filesystem has caught up with the evictions.
	expectedFree int64
	// failedWaits counts towards maxFailedWaits, and rechecked counts the blocked candidates that Copies
	// was asked about again.
	failedWaits, rechecked int
	// readErr is why the disk could not be read again.
	readErr   error
	outOfTime bool

	// pendingEvents are not published until the run is known to be more than a repeat of the last one.
	pendingEvents   []watcher.Event
	candidateEvents int
}

// beginRun returns a new run, with a reading of the disk that is accurate enough to evict by. incoming is
// how many bytes are about to be written.
func (c *Cache) beginRun(ctx context.Context, trigger Trigger, mode runMode, incoming int64) (*evictionRun, error) {
	r := &evictionRun{Summary: Summary{Trigger: trigger, At: time.Now(), Choices: []Choice{}}, cache: c, mode: mode}
	r.updateReading(ctx)
	if r.readErr == nil {
		r.reading, r.readErr = c.readDiskForDecision(incoming)
	}
	r.UsageBeforeBytes, r.FreeBeforeBytes, r.expectedFree = r.reading.usage, r.reading.free, r.reading.free
	return r, r.readErr
}

// updateReading reads the disk again into r.reading, or sets r.readErr. It first measures shared extents
// again if needed, but only within foregroundTimeout of the run's start.
func (r *evictionRun) updateReading(ctx context.Context) {
	ctx, cancel := context.WithDeadline(ctx, r.At.Add(foregroundTimeout))
	defer cancel()
	r.cache.remeasureShared(ctx)
	d, err := r.cache.readDisk(r.reading.incoming)
	r.readErr = err
	if err == nil {
		r.reading = d
	}
}

// evictInOrder evicts the candidates that have no Block, one by one, until enough room is free or the run
// must stop. A manual run goes on to report on the remaining candidates. A dry run deletes nothing.
func (r *evictionRun) evictInOrder(ctx context.Context, candidates []candidate) {
	for _, next := range candidates {
		wanted := r.Reason != "" && !r.reading.relieved()
		if !wanted && r.Trigger != Manual || r.mustStop(ctx) {
			return
		}
		block, local := r.currentBlock(next)
		switch {
		case !local:
			if !r.DryRun {
				r.updateReading(ctx)
			}
		case block != "":
			r.recordBlocked(next, block)
		case !wanted:
			r.recordNotNeeded(next)
		case r.DryRun:
			r.reading.usage, r.reading.free = r.reading.usage-next.netBytes, r.reading.free+next.netBytes
			r.recordEviction(next, r.reading.usage+next.netBytes)
		default:
			r.evict(ctx, next)
		}
	}
}

// mustStop reports whether the run has to end early: it is out of time, ctx has ended, the disk cannot be
// read, or evictions free no space. It sets r.outOfTime in the first case.
func (r *evictionRun) mustStop(ctx context.Context) bool {
	r.outOfTime = r.outOfTime || r.canDeferToBackground() && r.Evicted+r.Failed > 0 && time.Since(r.At) > foregroundTimeout
	return r.outOfTime || ctx.Err() != nil || r.readErr != nil || r.failedWaits == maxFailedWaits
}

// canDeferToBackground reports whether a caller is waiting for evictions that Run could do instead. That
// is not so for an admission that still lacks room.
func (r *evictionRun) canDeferToBackground() bool {
	needed := r.Trigger == BeforeRestore && r.reading.pressure() != ""
	return r.mode == foreground && !needed
}

// evict tries to delete one candidate's local copy, and records the outcome. If Run could take over, the attempt is
// limited to foregroundTimeout. After a deletion it reads the disk again, and may wait for the space to show as free.
func (r *evictionRun) evict(ctx context.Context, next candidate) {
	before := r.reading.usage
	removing := ctx
	if r.canDeferToBackground() {
		// Copies.Evict reads the copy's snapshot back first, which takes long for a large one.
		var cancel context.CancelFunc
		removing, cancel = context.WithTimeout(ctx, foregroundTimeout)
		defer cancel()
	}
	block, err := r.cache.deleteCopy(removing, next, fmt.Sprintf("%s (%s)", r.Reason, r.Trigger))
	r.outOfTime = block != "" && removing.Err() != nil && ctx.Err() == nil
	switch {
	case err != nil:
		r.recordFailure(next, err)
	case block != "":
		r.recordBlocked(next, block)
	default:
		r.updateReading(ctx)
		r.awaitFreeSpace(ctx, before-r.reading.usage)
		r.recordEviction(next, before)
	}
}

// awaitFreeSpace waits up to freeSpaceTimeout for a filesystem that reports freed space late. It waits only if free
// space is under the reserve although the evictions so far, the last of which freed that many bytes, should have
// restored it. A wait that brings no space adds to r.failedWaits, and any other resets that.
func (r *evictionRun) awaitFreeSpace(ctx context.Context, freed int64) {
	r.expectedFree = max(r.expectedFree+freed, r.reading.free)
	if deficit := r.reading.reserveDeficit(); deficit <= 0 || deficit > r.expectedFree-r.reading.free {
		return
	}
	had := r.reading.free
	r.cache.syncFreeSpace()
	deadline := time.Now().Add(freeSpaceTimeout)
	r.updateReading(ctx)
	for r.reading.reserveDeficit() > 0 && time.Now().Before(deadline) && syncx.Sleep(ctx, freeSpacePoll) == nil {
		r.updateReading(ctx)
	}
	r.expectedFree = r.reading.free
	r.failedWaits++
	if r.reading.free > had {
		r.failedWaits = 0
	}
}

// deleteCopy asks Copies to evict a candidate, unless it has become blocked, and returns the Block if there is one. It
// updates the entry and the cache's totals of evictions. why is recorded as the reason for the eviction.
func (c *Cache) deleteCopy(ctx context.Context, next candidate, why string) (Block, error) {
	if err := c.deleting.Acquire(ctx); err != nil {
		return "", err
	}
	defer c.deleting.Release()
	if block, _ := c.knownBlock(next); block != "" {
		return block, nil
	}
	block, err := c.copies.Evict(ctx, next.entry.Key)

	c.mu.Lock()
	defer c.mu.Unlock()
	e := next.entry
	switch {
	case c.entries[e.Key] != e: // forgotten meanwhile
	case err != nil:
		c.changed[e] = struct{}{} // some of it may be gone
	case block != "":
		e.externalBlock, e.volatile = block, e.volatile || mayBeChanging(block)
	default:
		c.evictions++
		c.evictedBytes += e.netBytes()
		c.editLocked(e, func() { e.EvictedAt, e.EvictedWhy = time.Now(), why })
		c.dropLocked(e)
		if e.touchedSeq != next.touchedSeq {
			c.touchLocked(e.Key) // it was claimed after the deletion, so there may be a new copy
		}
	}
	return block, err
}

// candidate is a local copy as it was when an eviction run began.
type candidate struct {
	entry           *entry
	lastUsed        time.Time
	bytes, netBytes int64
	touchedSeq      uint64
}

// evictionOrder returns all local copies in the order of eviction: the least recently used first, then the larger.
func (c *Cache) evictionOrder() []candidate {
	c.mu.Lock()
	candidates := make([]candidate, 0, len(c.entries))
	for _, e := range c.entries {
		if e.Local {
			candidates = append(candidates, candidate{e, e.LastUsed, e.Bytes, e.netBytes(), e.touchedSeq})
		}
	}
	c.mu.Unlock()
	slices.SortFunc(candidates, func(a, b candidate) int {
		if order := cmp.Or(a.lastUsed.Compare(b.lastUsed), cmp.Compare(b.bytes, a.bytes)); order != 0 {
			return order
		}
		return compareKeys(a.entry.Key, b.entry.Key)
	})
	return candidates
}

// knownBlock returns why a candidate must not be evicted, going by its entry alone, and whether it still
// has a local copy. A candidate that was used after the run began is TooYoung.
func (c *Cache) knownBlock(next candidate) (block Block, local bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	block = c.blockLocked(next.entry, time.Now())
	if block == "" && next.entry.touchedSeq != next.touchedSeq {
		block = TooYoung // it is no longer the least recently used
	}
	return block, next.entry.Local
}

// currentBlock is like knownBlock, but first asks Copies again, unless the Block is one of the cache's own. It asks
// about at most maxForegroundEntries candidates that Copies has blocked before.
func (r *evictionRun) currentBlock(next candidate) (block Block, local bool) {
	block, local = r.cache.knownBlock(next)
	switch block {
	case Pinned, Retained, TooYoung:
		return block, local
	case "":
	default:
		// While the sink is down every entry may be blocked, so only a limited number are asked about again.
		r.rechecked++
		if r.rechecked > maxForegroundEntries {
			return block, local
		}
	}
	r.cache.refreshLocation(next.entry)
	return r.cache.knownBlock(next)
}

// canFree reports whether evicting every candidate without a Block would free at least bytes. It evicts nothing.
func (r *evictionRun) canFree(candidates []candidate, bytes int64) bool {
	defer func() { r.rechecked = 0 }()
	for _, next := range candidates {
		// A copy that turns out to be gone has freed its space already.
		if block, local := r.currentBlock(next); block == "" || !local {
			bytes -= next.netBytes
			if bytes <= 0 {
				return true
			}
		}
	}
	return false
}
