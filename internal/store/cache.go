package store

import (
	"context"
	"time"
)

// CacheEntry is the cache's record of a tenant's local copy. The record remains after the copy is evicted.
type CacheEntry struct {
	Key
	Local bool
	// Bytes is the copy's size when it was last measured. Overlap is the part of
	// that size which is counted for another entry.
	Bytes, Overlap int64
	LastUsed       time.Time
	Uses           int64
	Pinned         bool
	RetainUntil    time.Time
	// EvictedAt and EvictedWhy are the time and the reason of the latest eviction.
	EvictedAt  time.Time
	EvictedWhy string
}

// CacheEntries returns this node's cache entries, sorted by tenant and pool.
func (s *Store) CacheEntries(ctx context.Context) ([]CacheEntry, error) {
	return query(ctx, s.db, stmt(`SELECT tenant_id, pool_id, has_copy, size_bytes, overlap_bytes, used_at, uses, pinned, retain_until, evicted_at, evicted_why
		FROM cache_entries WHERE node_id = $1 ORDER BY tenant_id, pool_id`, s.node), func(e *CacheEntry) []any {
		return []any{&e.Tenant, &e.Pool, &e.Local, &e.Bytes, &e.Overlap, scanTime(&e.LastUsed), &e.Uses, &e.Pinned, scanTime(&e.RetainUntil), scanTime(&e.EvictedAt), &e.EvictedWhy}
	})
}

// UpdateCache writes the cache entries in put and deletes the entries of the keys in remove, in one transaction.
func (s *Store) UpdateCache(ctx context.Context, put []CacheEntry, remove []Key) error {
	var statements []statement
	for _, e := range put {
		statements = append(statements, stmt(`INSERT INTO cache_entries
			(tenant_id, pool_id, has_copy, size_bytes, overlap_bytes, used_at, uses, pinned, retain_until, evicted_at, evicted_why, node_id)
			VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12)
			ON CONFLICT (node_id, tenant_id, pool_id) DO UPDATE SET
				has_copy = $3, size_bytes = $4, overlap_bytes = $5, used_at = $6, uses = $7, pinned = $8, retain_until = $9, evicted_at = $10, evicted_why = $11`,
			e.Tenant, e.Pool, e.Local, e.Bytes, e.Overlap, millis(e.LastUsed), e.Uses, e.Pinned, millis(e.RetainUntil), millis(e.EvictedAt), e.EvictedWhy, s.node))
	}
	for _, key := range remove {
		statements = append(statements, stmt(`DELETE FROM cache_entries WHERE tenant_id = $1 AND pool_id = $2 AND node_id = $3`, key.Tenant, key.Pool, s.node))
	}
	return s.db.commit(ctx, statements...)
}
