package pool

import (
	"maps"
	"time"

	"dormouse/config"
	"dormouse/internal/store"
)

// Tracked returns the set's containers by their ids.
func (s *Set) Tracked() map[string]*Container {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return maps.Clone(s.containers)
}

// Recovered returns the container for a row that an earlier process left. It is not in its pool until
// [Container.Track]. Unless the row is warm, claimed or reserved, the caller has to retire the container first.
func (s *Set) Recovered(row store.ContainerRecord, engineID string) *Container {
	s.mu.Lock()
	defer s.mu.Unlock()
	name := config.ProviderName(row.Provider)
	c := &Container{
		ID: row.ID, EngineID: engineID, Pool: s.findOrAddPoolLocked(row.Pool), Provider: name, Factory: s.Factories[name], Depth: config.Depth(row.Depth),
		set: s, fingerprint: row.Fingerprint, created: row.Created, reservedUntil: row.ReservedUntil,
		state: map[store.Status]State{store.Warm: Warm, store.Claimed: Claimed, store.Reserved: Reserved}[row.Status],
	}
	// A clock that has been set back must not prolong the reservation by as much.
	if latest := time.Now().Add(c.Pool.Workload().Pool.AffinityTTL); c.reservedUntil.After(latest) {
		c.reservedUntil = latest
	}
	return c
}

// Track adds a recovered container to its pool, and has it inspected. tenant is whose files it has, if anybody's.
func (c *Container) Track(tenant string) {
	c.set.change(func() {
		c.tenant = tenant
		c.trackLocked()
		c.set.toInspect[c] = true
	})
}
