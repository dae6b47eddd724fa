package cache

import (
	"context"
	"maps"
	"slices"
	"time"

	"dormouse/internal/store"
	"dormouse/internal/syncx"
)

const (
	// flushInterval is how often changed entries are written to the database.
	flushInterval = 5 * time.Second
	// flushTimeout limits flushFinal.
	flushTimeout = 10 * time.Second
	// rowsAtOnce keeps each transaction short, since claims wait behind it.
	rowsAtOnce = 256
)

// flushPeriodically writes changed entries to the database every flushInterval, and once more when ctx
// ends. It logs the first of a series of failures.
func (c *Cache) flushPeriodically(ctx context.Context) {
	defer c.flushFinal(ctx)
	for failing := false; syncx.Sleep(ctx, flushInterval) == nil; {
		err := c.flush(ctx)
		if err != nil && !failing && ctx.Err() == nil {
			c.log.Warn("cannot record the cache's entries; will keep trying", "error", c.ExplainFullDisk(err, MetadataCommit))
		}
		failing = err != nil
	}
}

// flushFinal writes changed entries to the database at shutdown, even if ctx has ended, and logs a failure.
func (c *Cache) flushFinal(ctx context.Context) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), flushTimeout)
	defer cancel()
	if err := c.flush(ctx); err != nil {
		c.log.Warn("cannot record the cache's entries; the latest times of use are lost", "error", err)
	}
}

// flush writes the unsaved entries to the database in batches. Entries that it cannot write stay unsaved.
func (c *Cache) flush(ctx context.Context) error {
	if err := c.flushing.Acquire(ctx); err != nil {
		return err
	}
	defer c.flushing.Release()
	c.mu.Lock()
	keys := slices.Collect(maps.Keys(c.unsaved))
	c.mu.Unlock()
	for batch := range slices.Chunk(keys, rowsAtOnce) {
		put, remove := c.takeRows(batch)
		if err := c.store.UpdateCache(ctx, put, remove); err != nil {
			c.mu.Lock()
			defer c.mu.Unlock()
			for _, key := range batch {
				c.unsaved[key] = struct{}{}
			}
			return err
		}
	}
	return nil
}

// takeRows marks keys as saved, and returns the rows to write and the keys to delete for them.
func (c *Cache) takeRows(keys []store.Key) (put []store.CacheEntry, remove []store.Key) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, key := range keys {
		delete(c.unsaved, key)
		if e := c.entries[key]; e != nil {
			put = append(put, e.CacheEntry)
		} else {
			remove = append(remove, key)
		}
	}
	return put, remove
}
