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
	// shared is the part of Bytes that is in extents that other files have too.
	shared int64
	// externalBlock is the Block that Copies last returned.
	externalBlock Block
	// volatile is set if the copy can change without the cache being told, so that each periodic check measures it.
	volatile bool
	// touchedSeq and measuredSeq are sequence numbers from the table: of the last reported use or change,
	// and of the start of the measurement that Bytes comes from.
	touchedSeq, measuredSeq uint64
}

// netBytes returns what the entry adds to the cache's usage: its size without the extents counted for
// another copy, or 0 if it has no local copy.
func (e *entry) netBytes() int64 {
	if !e.Local {
		return 0
	}
	return e.Bytes - e.Overlap
}

// compareKeys orders keys by tenant, and then by pool.
func compareKeys(a, b store.Key) int {
	return cmp.Or(cmp.Compare(a.Tenant, b.Tenant), cmp.Compare(a.Pool, b.Pool))
}

// entryTable is the entries in memory, with their totals. The cache's mu guards it.
type entryTable struct {
	entries        map[store.Key]*entry
	usage, overlap int64
	// changed has the copies to measure before the next decision.
	changed map[*entry]struct{}
	// unsaved has the keys whose row in the database has to be written or deleted.
	unsaved map[store.Key]struct{}
	// overlapStale is set when shared extents may have to be counted for a different copy than before.
	overlapStale bool
	// grown and shrunk are the changes in usage that free space may not show yet.
	grown, shrunk int64
	// seq is the last sequence number. Those order measurements against concurrent changes.
	seq uint64
}

// newEntryTable returns a table with the entries of the database's rows.
func newEntryTable(rows []store.CacheEntry) entryTable {
	t := entryTable{entries: make(map[store.Key]*entry, len(rows)), changed: map[*entry]struct{}{}, unsaved: map[store.Key]struct{}{}}
	now := time.Now()
	for _, row := range rows {
		if row.LastUsed.After(now) { // the clock has been set back
			row.LastUsed = now
		}
		e := &entry{CacheEntry: row, shared: row.Overlap}
		t.entries[row.Key] = e
		t.usage += e.netBytes()
		t.overlap += e.Overlap
	}
	t.grown = t.usage
	return t
}

// nextSeqLocked returns a sequence number that is higher than all earlier ones.
func (t *entryTable) nextSeqLocked() uint64 {
	t.seq++
	return t.seq
}

// ensureEntryLocked returns the entry for key, and first creates it if there is none.
func (t *entryTable) ensureEntryLocked(key store.Key) *entry {
	if t.entries[key] == nil {
		t.entries[key] = &entry{CacheEntry: store.CacheEntry{Key: key}}
	}
	return t.entries[key]
}

// editLocked runs change, which modifies e, and then updates the totals and marks e for saving if its row
// differs. Every change to an entry's row must go through it.
func (t *entryTable) editLocked(e *entry, change func()) {
	before := *e
	change()
	growth := e.netBytes() - before.netBytes()
	t.usage += growth
	t.grown += max(growth, 0)
	t.shrunk += max(-growth, 0)
	t.overlap += e.Overlap - before.Overlap
	if e.CacheEntry != before.CacheEntry {
		t.unsaved[e.Key] = struct{}{}
	}
}

// touchLocked records that a tenant has a local copy and has just used it, and returns its entry, which it creates if
// needed. A new copy counts as 0 bytes, and is marked for measuring.
func (t *entryTable) touchLocked(key store.Key) *entry {
	e := t.ensureEntryLocked(key)
	e.touchedSeq = t.nextSeqLocked()
	t.editLocked(e, func() {
		if !e.Local {
			e.Local, e.Bytes = true, 0
			t.changed[e] = struct{}{}
		}
		e.LastUsed = time.Now()
	})
	return e
}

// dropLocked records that e's local copy is gone, and voids any measurement of it that is under way. The entry stays,
// with its size, from which noRoomError estimates that of a new tenant.
func (t *entryTable) dropLocked(e *entry) {
	t.overlapStale = t.overlapStale || e.shared > 0 && t.overlap > 0
	t.editLocked(e, func() { e.Local, e.Overlap = false, 0 })
	e.shared, e.externalBlock, e.volatile = 0, "", false
	e.measuredSeq = t.nextSeqLocked()
	delete(t.changed, e)
}

// HasManyEntries reports whether there are too many entries to inspect while a caller waits.
func (c *Cache) HasManyEntries() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return len(c.entries) > maxForegroundEntries
}

// Adopt sets which tenants have a local copy to the keys found on disk, whatever the database says. It keeps a copy that
// has been used since New, and an unknown copy counts as just used. It is called once, before Run, and measures nothing.
func (c *Cache) Adopt(keys []store.Key) {
	c.mu.Lock()
	defer c.mu.Unlock()
	onDisk := make(map[store.Key]bool, len(keys))
	for _, key := range keys {
		onDisk[key] = true
		if !c.ensureEntryLocked(key).Local {
			c.touchLocked(key) // it may have been used just before a crash
		}
	}
	for key, e := range c.entries {
		if !onDisk[key] && e.touchedSeq == 0 {
			c.dropLocked(e)
		}
	}
}

// Used records that a claim has put a tenant's local copy to use in a container. It counts the use, updates the time of
// last use, and makes the copy InUse. It does no I/O.
func (c *Cache) Used(key store.Key) {
	c.mu.Lock()
	defer c.mu.Unlock()
	e := c.touchLocked(key)
	c.editLocked(e, func() { e.Uses++ })
	e.externalBlock, e.volatile = InUse, true
}

// Changed records that a tenant's files have been moved back from a container, restored or written. The tenant then has
// a local copy that counts as just used, and is measured before the next decision. It does no I/O.
func (c *Cache) Changed(key store.Key) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.changed[c.touchLocked(key)] = struct{}{}
}

// Forget removes the entry of a tenant that has been deleted, and schedules the removal of its row.
func (c *Cache) Forget(key store.Key) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.dropLocked(c.ensureEntryLocked(key))
	delete(c.entries, key)
	c.unsaved[key] = struct{}{}
}

// Pin sets whether the operator has pinned a tenant's copy, and the time until which it is retained, which is zero for
// none. Both prevent eviction, also of a copy that does not exist yet. It waits for an eviction that is under way, and
// then writes all unsaved entries to the database. If that write fails, the change still holds in memory.
func (c *Cache) Pin(ctx context.Context, key store.Key, pinned bool, until time.Time) error {
	if err := c.deleting.Acquire(ctx); err != nil {
		return err
	}
	c.mu.Lock()
	e := c.ensureEntryLocked(key)
	c.editLocked(e, func() { e.Pinned, e.RetainUntil = pinned, until })
	c.mu.Unlock()
	c.deleting.Release()
	if err := c.flush(ctx); err != nil {
		return c.ExplainFullDisk(fmt.Errorf("the pin of %s has changed, but a restart may undo that: %w", key, err), MetadataCommit)
	}
	return nil
}
