package cache

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"dormouse/internal/store"
)

// entry is a tenant that has a local copy, or had one, or is pinned. Its Key never changes.
type entry struct {
	store.CacheEntry
	// shared is the part of Bytes in extents that other files have too.
	shared int64
	// held is what the holder last said.
	held Block
	// restless copies can change unannounced, so each periodic check measures them.
	restless bool
	// touched and measured are ticks of the ledger: of the last word of a use or a
	// change, and of the start of the walk that Bytes comes from.
	touched, measured uint64
}

// charge is what the entry adds to usage.
func (e *entry) charge() int64 {
	if !e.Local {
		return 0
	}
	return e.Bytes - e.Overlap
}

func compareKeys(a, b store.Key) int {
	return cmp.Or(cmp.Compare(a.Tenant, b.Tenant), cmp.Compare(a.Pool, b.Pool))
}

// ledger is the entries and their sums. Its methods' callers hold the cache's mu.
type ledger struct {
	entries        map[store.Key]*entry
	usage, overlap int64
	// changed copies are measured before the next decision.
	changed map[*entry]struct{}
	// unsaved keys have a row to write, or one to delete.
	unsaved map[store.Key]struct{}
	// overlapStale is set when the extents that copies share may have changed hands.
	overlapStale bool
	// grown and shrunk are the changes in usage that free space may not show yet.
	grown, shrunk int64
	// ticks orders walks against the changes that race them.
	ticks uint64
}

func newLedger(rows []store.CacheEntry) ledger {
	l := ledger{entries: make(map[store.Key]*entry, len(rows)), changed: map[*entry]struct{}{}, unsaved: map[store.Key]struct{}{}}
	now := time.Now()
	for _, row := range rows {
		if row.LastUsed.After(now) { // the clock has been set back
			row.LastUsed = now
		}
		e := &entry{CacheEntry: row, shared: row.Overlap}
		l.entries[row.Key], l.usage, l.overlap = e, l.usage+e.charge(), l.overlap+e.Overlap
	}
	l.grown = l.usage
	return l
}

func (l *ledger) tick() uint64 {
	l.ticks++
	return l.ticks
}

// entry makes one if need be.
func (l *ledger) entry(key store.Key) *entry {
	if l.entries[key] == nil {
		l.entries[key] = &entry{CacheEntry: store.CacheEntry{Key: key}}
	}
	return l.entries[key]
}

// edit is the one way to change an entry's row, so that the sums and the database follow.
func (l *ledger) edit(e *entry, change func()) {
	before := *e
	change()
	growth := e.charge() - before.charge()
	l.usage, l.grown, l.shrunk = l.usage+growth, l.grown+max(growth, 0), l.shrunk+max(-growth, 0)
	l.overlap += e.Overlap - before.Overlap
	if e.CacheEntry != before.CacheEntry {
		l.unsaved[e.Key] = struct{}{}
	}
}

// touch notes that a tenant has a local copy, which is used now.
func (l *ledger) touch(key store.Key) *entry {
	e := l.entry(key)
	e.touched = l.tick()
	l.edit(e, func() {
		if !e.Local {
			e.Local, e.Bytes = true, 0
			l.changed[e] = struct{}{}
		}
		e.LastUsed = time.Now()
	})
	return e
}

// drop notes that a copy is gone. Its size stays, as one observed for its pool.
func (l *ledger) drop(e *entry) {
	l.overlapStale = l.overlapStale || e.shared > 0 && l.overlap > 0
	l.edit(e, func() { e.Local, e.Overlap = false, 0 })
	e.shared, e.held, e.restless, e.measured = 0, "", false, l.tick()
	delete(l.changed, e)
}

// HasManyEntries reports whether there are too many entries to look into while somebody waits.
func (c *Cache) HasManyEntries() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return len(c.entries) > fewEntries
}

// Adopt takes the tenants that have a local copy on disk for the truth, whatever the rows
// say, unless one has been used since New. It is called once, before Run, and measures nothing.
func (c *Cache) Adopt(keys []store.Key) {
	c.mu.Lock()
	defer c.mu.Unlock()
	onDisk := make(map[store.Key]bool, len(keys))
	for _, key := range keys {
		onDisk[key] = true
		if !c.entry(key).Local {
			c.touch(key) // for all we know, it was used just before a crash
		}
	}
	for key, e := range c.entries {
		if !onDisk[key] && e.touched == 0 {
			c.drop(e)
		}
	}
}

// Used counts a claim. It does no I/O.
func (c *Cache) Used(key store.Key) {
	c.mu.Lock()
	defer c.mu.Unlock()
	e := c.touch(key)
	c.edit(e, func() { e.Uses++ })
	e.held, e.restless = InUse, true
}

// Changed notes that a tenant's files have come home, or been restored or
// written. They are measured before the next decision. It does no I/O.
func (c *Cache) Changed(key store.Key) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.changed[c.touch(key)] = struct{}{}
}

// Forget drops all trace of a tenant that has been deleted.
func (c *Cache) Forget(key store.Key) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.drop(c.entry(key))
	delete(c.entries, key)
	c.unsaved[key] = struct{}{}
}

// Pin sets the operator's pin and the retention time, which is zero for none.
// Both also protect a copy that is yet to come.
func (c *Cache) Pin(ctx context.Context, key store.Key, pinned bool, until time.Time) error {
	if err := c.deleting.Acquire(ctx); err != nil {
		return err
	}
	c.mu.Lock()
	e := c.entry(key)
	c.edit(e, func() { e.Pinned, e.RetainUntil = pinned, until })
	c.mu.Unlock()
	c.deleting.Release()
	if err := c.flush(ctx); err != nil {
		return c.ExplainFullDisk(fmt.Errorf("the pin of %s has changed, but a restart may undo that: %w", key, err), MetadataCommit)
	}
	return nil
}
