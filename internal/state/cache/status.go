package cache

import (
	"context"
	"slices"
	"time"

	"dormouse/internal/store"
)

// Status is the cache's usage and limits.
type Status struct {
	UsageBytes        int64 `json:"usageBytes"`
	EffectiveMaxBytes int64 `json:"effectiveMaxBytes"`
	// MaxBytes is the setting, and zero if there is none.
	MaxBytes        int64 `json:"maxBytes"`
	FilesystemBytes int64 `json:"filesystemBytes"`
	FreeBytes       int64 `json:"freeBytes"`
	// ReserveBytes is the reserve in force. ReserveLowered is set if that is less than the default.
	ReserveBytes   int64   `json:"reserveBytes"`
	ReserveLowered bool    `json:"reserveLowered"`
	HighWatermark  float64 `json:"highWatermark"`
	LowWatermark   float64 `json:"lowWatermark"`
	MinStateAgeMs  int64   `json:"minStateAgeMs"`
	// Pressure is the limit that is exceeded at present, if any.
	Pressure Reason `json:"pressure,omitempty"`
	// AdmittedBytes is the room set apart for restores that are under way.
	AdmittedBytes int64 `json:"admittedBytes"`

	// Entries counts the local copies.
	Entries          int             `json:"entries"`
	ReclaimableBytes int64           `json:"reclaimableBytes"`
	BlockedBytes     map[Block]int64 `json:"blockedBytes"`
	BlockedEntries   map[Block]int64 `json:"blockedEntries"`

	// Evictions and EvictedBytes are totals since the process began.
	Evictions    int64 `json:"evictions"`
	EvictedBytes int64 `json:"evictedBytes"`
	// MeasureError is why usage or free space cannot be measured.
	MeasureError string `json:"measureError,omitempty"`
	// LastEviction is nil before the first run. It is shared, and must not be modified.
	LastEviction *Summary `json:"lastEviction"`
}

// Status returns the cache's usage and limits. It first measures the copies that have changed, and asks
// Copies again about blocked ones.
func (c *Cache) Status(ctx context.Context) Status {
	measureErr := c.measureChanged(ctx, foreground)
	t := c.sumByBlock()
	d, err := c.readDisk(0)

	c.mu.Lock()
	defer c.mu.Unlock()
	s := Status{
		UsageBytes: d.usage, EffectiveMaxBytes: d.limit, MaxBytes: c.capacity.MaxBytes, FilesystemBytes: d.total, FreeBytes: d.free,
		ReserveBytes: d.reserve, ReserveLowered: d.lowered, AdmittedBytes: c.admitted,
		HighWatermark: c.capacity.HighWatermark, LowWatermark: c.capacity.LowWatermark, MinStateAgeMs: c.capacity.MinStateAge.Milliseconds(),
		Entries: t.entries, ReclaimableBytes: t.reclaimable, BlockedBytes: t.blockedBytes, BlockedEntries: t.blockedEntries,
		Evictions: c.evictions, EvictedBytes: c.evictedBytes, LastEviction: c.last,
	}
	if err != nil {
		s.MeasureError = err.Error()
		return s
	}
	s.Pressure = d.pressure()
	if measureErr != nil {
		s.MeasureError = measureErr.Error()
	}
	return s
}

// Entry is a tenant that has a local copy, or had one, or is pinned.
type Entry struct {
	Tenant string `json:"tenantId"`
	Pool   string `json:"poolId"`
	Local  bool   `json:"local"`
	// SizeBytes is as last measured, even if the copy has gone since.
	SizeBytes   int64     `json:"sizeBytes"`
	LastUsed    time.Time `json:"lastUsedAt,omitzero"`
	Uses        int64     `json:"useCount"`
	Pinned      bool      `json:"pinned"`
	RetainUntil time.Time `json:"retainUntil,omitzero"`
	Block       Block     `json:"block,omitempty"`
	// EvictedAt and EvictedWhy describe the latest eviction.
	EvictedAt  time.Time `json:"evictedAt,omitzero"`
	EvictedWhy string    `json:"evictionReason,omitempty"`
}

// Entries returns up to limit entries that sort after the given one, by tenant and then pool. It first
// measures the copies that have changed, and asks Copies about each entry that it returns.
func (c *Cache) Entries(ctx context.Context, after store.Key, limit int) ([]Entry, error) {
	_ = c.measureChanged(ctx, foreground) // Status reports the error
	var page []*entry
	c.mu.Lock()
	for key, e := range c.entries {
		if compareKeys(key, after) > 0 {
			page = append(page, e)
		}
	}
	c.mu.Unlock()
	slices.SortFunc(page, func(a, b *entry) int { return compareKeys(a.Key, b.Key) })

	entries := []Entry{}
	for _, e := range page[:min(len(page), max(limit, 0))] {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		c.refreshLocation(e)
		entries = append(entries, c.describe(e))
	}
	return entries, nil
}

// describe returns the exported form of an entry, with its present Block.
func (c *Cache) describe(e *entry) Entry {
	c.mu.Lock()
	defer c.mu.Unlock()
	described := Entry{
		Tenant: e.Tenant, Pool: e.Pool, Local: e.Local, SizeBytes: e.Bytes, LastUsed: e.LastUsed, Uses: e.Uses,
		Pinned: e.Pinned, RetainUntil: e.RetainUntil, EvictedAt: e.EvictedAt, EvictedWhy: e.EvictedWhy,
	}
	if e.Local {
		described.Block = c.blockLocked(e, time.Now())
	}
	return described
}
