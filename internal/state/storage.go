package state

import (
	"context"
	"fmt"
	"strings"
	"sync/atomic"
	"time"

	"dormouse/config"
	"dormouse/internal/state/sink"
	"dormouse/internal/state/snapshot"
	"dormouse/internal/syncx"
)

const (
	// ourFolder contains all that dormouse writes to a sink. No tenant's id begins with a dot.
	ourFolder = ".dormouse/"
	// maxTransfers limits how many uploads of one pool run at once, and likewise its downloads.
	maxTransfers = 4
	// shortTimeout limits a call to the sink when we can go on without its response.
	shortTimeout = 2 * time.Second
	// unreachablePause is how long evictions and status reports skip a sink after it has failed to respond.
	unreachablePause = 5 * time.Second
)

// poolStorage is where and how one pool's state is stored. Its settings never
// change: each call of SetWorkloads makes a new poolStorage.
type poolStorage struct {
	*deps
	config.Sync
	*poolSink
	pool string
	// settingsKey identifies the sink and the mappings. State that was synced under another key is not synced.
	settingsKey string
	// location is the sink's address as configured. When it changes, the remembered identity no longer applies.
	location   string
	matches    *mappingMatches
	plainScope plainScope
	// runsProcesses is set if the apps are processes, and so run as our own user.
	runsProcesses bool
}

// poolSink is the part of a poolStorage that is passed on to the next one if the sink's settings are the same.
type poolSink struct {
	sink               sink.Sink
	tenantList         *tenantList
	uploads, downloads syncx.Semaphore
	// identityLock is held while the sink's identity is read or written.
	identityLock syncx.Semaphore
	// identityChanged signals [Manager.watchIdentity] when the sink has been replaced, or is back.
	identityChanged chan struct{}
	// unreachableAt is when the sink last failed to respond to an eviction or a status report.
	unreachableAt atomic.Pointer[time.Time]
	// stopTasks ends the background tasks of this sink.
	stopTasks context.CancelFunc
}

// SetWorkloads says how each pool's state is stored, and records that on disk. A pool that is left out keeps its
// last settings, also across a restart, since its tenants have yet to be moved out of their containers, exported
// or deleted. The first call starts evictions.
func (m *Manager) SetWorkloads(workloads []*config.Workload) {
	retired := m.poolRecords.update(workloads)
	scopes := plainScopes(workloads, locateSinks(m.background.Context(), m.Local.sinksOf(workloads)))
	m.mu.Lock()
	defer m.mu.Unlock()
	for i, w := range workloads {
		m.setStorageLocked(&poolStorage{Sync: w.Sync, pool: w.ID, plainScope: scopes[i], runsProcesses: w.Container.Provider == config.ProcessProvider})
	}
	for pool, settings := range retired {
		if m.storages.get(pool) == nil {
			m.setStorageLocked(&poolStorage{Sync: settings, pool: pool})
		}
	}
	m.tenants.each(func(t *tenant) { t.schedule.resetTimerLocked() })
	// The cache must not run sooner: without a pool's settings, state that was synced under others counts as synced.
	m.runCache.Do(func() {
		m.goAfter(m.scanned, func() { m.Cache.Run(m.background.Context()) })
	})
}

// setStorageLocked completes a poolStorage that has only a workload's settings, and makes it the pool's current one. If the sink has
// changed, it opens that and restarts its background tasks. If what is synced, or when, has changed, it looks for unsynced copies.
func (m *Manager) setStorageLocked(s *poolStorage) {
	old := m.storages.get(s.pool)
	s.deps = &m.deps
	s.Sync = withDefaultMapping(s.Sync)
	s.settingsKey = settingsKeyOf(s.Sync)
	s.location = s.Sink.String() // before the default sink gets its path, since the data directory may move
	s.Sink = m.Local.withDefaultSink(s.Sink)
	s.matches = &mappingMatches{pool: s.pool, log: m.Log, matched: map[string]bool{}, missed: map[string]config.Fault{}}
	sameKey := old != nil && old.settingsKey == s.settingsKey
	if sameKey {
		s.matches = old.matches
	}
	if old != nil && old.Sink == s.Sink {
		s.poolSink = old.poolSink
		m.storages.set(s.pool, s)
	} else {
		m.switchSinkLocked(s, old)
	}
	if !sameKey || old.OnRelease != s.OnRelease {
		m.goAfter(m.scanned, func() { m.scheduleUnsynced(s) })
	}
}

// switchSinkLocked opens the sink of s, and makes s the pool's current storage. It stops the background tasks of old,
// which may be nil, and starts those that import the tenant list, watch the sink's identity, and verify snapshots.
func (m *Manager) switchSinkLocked(s, old *poolStorage) {
	if old != nil {
		old.stopTasks()
	}
	ctx, cancel := context.WithCancel(m.background.Context())
	s.poolSink = &poolSink{
		sink: m.OpenSink(s.Sink), uploads: syncx.NewSemaphore(maxTransfers), downloads: syncx.NewSemaphore(maxTransfers),
		identityLock: syncx.NewSemaphore(1), identityChanged: make(chan struct{}, 1), stopTasks: cancel,
	}
	s.tenantList = &tenantList{deps: s.deps, pool: s.pool, sink: s.sink, prefix: tenantListPrefix(s.Sink, s.pool), tried: make(chan struct{})}
	m.storages.set(s.pool, s)
	m.goAfter(m.scanned, func() { s.tenantList.importWithRetries(ctx) })
	m.goAfter(m.scanned, func() { m.watchIdentity(ctx, s) })
	m.goAfter(m.scanned, func() { m.verifyPeriodically(ctx, s.pool) })
}

// withDefaultMapping gives settings that have no mappings one that syncs all files both ways.
func withDefaultMapping(settings config.Sync) config.Sync {
	if len(settings.Mappings) == 0 {
		settings.Mappings = []config.Mapping{{Path: ".", Direction: config.Bidirectional}}
	}
	return settings
}

// settingsKeyOf returns a text that changes whenever the sink or the mappings do. It is stored on disk.
func settingsKeyOf(settings config.Sync) string {
	return fmt.Sprintln(settings.Sink, withDefaultMapping(settings).Mappings)
}

// poolPrefix returns the prefix of a pool's objects that belong to no tenant.
func poolPrefix(settings config.Sink, pool string) string {
	shared, _, _ := strings.Cut(settings.Prefix, config.TenantVariable)
	return shared[:strings.LastIndexByte(shared, '/')+1] + ourFolder + pool + "/"
}

// tenantPrefix returns the prefix of a tenant's plain files, under which ourFolder has its snapshots.
func (s *poolStorage) tenantPrefix(tenant string) string {
	return strings.Replace(s.Sink.Prefix, config.TenantVariable, tenant, 1)
}

// describePlace says where a tenant's objects are, for a message.
func (s *poolStorage) describePlace(tenant string) string {
	return strings.Replace(s.Sink.String(), config.TenantVariable, tenant, 1)
}

// repo returns the repository of a tenant's snapshots.
func (s *poolStorage) repo(tenant string) snapshot.Repo {
	return snapshot.Repo{Sink: s.sink, Prefix: s.tenantPrefix(tenant) + ourFolder + s.pool + "/", Pool: s.pool, Tenant: tenant}
}

// markUnreachable records that the sink has just failed to respond.
func (s *poolSink) markUnreachable() {
	s.unreachableAt.Store(new(time.Now()))
}

// recentlyUnreachable reports whether the sink has failed to respond within the last unreachablePause.
func (s *poolSink) recentlyUnreachable() bool {
	at := s.unreachableAt.Load()
	return at != nil && time.Since(*at) < unreachablePause
}
