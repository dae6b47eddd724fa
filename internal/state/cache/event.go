package cache

import "dormouse/internal/store"

// EventType names an event.
type EventType string

// The types of event.
const (
	EventCheck     EventType = "cache_check"
	EventCandidate EventType = "cache_evict_candidate"
	EventResult    EventType = "cache_evict_result"
	EventSummary   EventType = "cache_evict_summary"
)

// Event is something that the cache did or decided.
type Event struct {
	Type EventType
	// Key is zero unless the event is about an entry.
	Key     store.Key
	Message string
	Figures map[string]int64
	Err     error
}

// Trigger is what brought a check about.
type Trigger string

// The triggers.
const (
	Startup         Trigger = "startup"
	Periodic        Trigger = "periodic"
	BeforeRestore   Trigger = "before_restore"
	BeforeSnapshot  Trigger = "before_snapshot"
	AfterSnapshot   Trigger = "after_snapshot"
	Manual          Trigger = "manual"
	CapacityChanged Trigger = "capacity_changed"
	DiskFull        Trigger = "disk_full"
	// CatchUp finishes what a claim or a snapshot had no time for.
	CatchUp Trigger = "catch_up"
)
