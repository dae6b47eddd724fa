// Package event has the feed that all events pass through, and names the events
// of tenants and the cache. Every event is a [watcher.Event]: the type is
// declared there because programs outside this module use it too.
package event

import "dormouse/watcher"

// The events of a tenant's claim. Their Service is the tenant's key.
const (
	Claimed  watcher.EventType = "claimed"
	Released watcher.EventType = "released"
	Expired  watcher.EventType = "expired"
	Replaced watcher.EventType = "replaced"
	Deleted  watcher.EventType = "deleted"
)

// The events of a tenant's files. Their Service is the tenant's key.
const (
	Snapshot   watcher.EventType = "snapshot"
	SyncFailed watcher.EventType = "sync_failed"
	Restored   watcher.EventType = "restored"
	Received   watcher.EventType = "received"
	Repaired   watcher.EventType = "mended"
	Damaged    watcher.EventType = "damaged"
)

// The events of the cache. Their Service is a tenant's key, or [CacheService].
const (
	CacheCheck     watcher.EventType = "cache_check"
	EvictCandidate watcher.EventType = "cache_evict_candidate"
	EvictResult    watcher.EventType = "cache_evict_result"
	EvictSummary   watcher.EventType = "cache_evict_summary"
)

// CacheService is the Service of an event about the cache as a whole.
const CacheService = "cache"
