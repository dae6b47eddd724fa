package tenant

import (
	"context"
	"time"

	"dormouse/internal/store"
	"dormouse/internal/syncx"
)

const (
	flushInterval = time.Second
	// clusterFlushInterval spares a database that takes the times of many nodes.
	clusterFlushInterval = 10 * time.Second
)

// flushTimesPeriodically writes the claims' times (when each was created and last used) to the database at intervals, until
// the manager closes. That keeps the database off the path of requests, and a crash loses at most one interval.
func (m *Manager) flushTimesPeriodically() {
	interval := flushInterval
	if m.Cluster != nil {
		interval = clusterFlushInterval
	}
	for syncx.Sleep(m.ctx, interval) == nil {
		m.flushTimes(m.ctx)
	}
}

// flushTimes writes the claims' times that have changed, in one transaction. After a failure, the next flush writes them.
func (m *Manager) flushTimes(ctx context.Context) {
	if m.flushing.Acquire(ctx) != nil {
		return
	}
	defer m.flushing.Release()
	claims := m.slots.claims()
	changed := map[string]store.ClaimTimes{}
	for _, c := range claims {
		if times := c.currentTimes(); times != c.written {
			changed[c.container.ID] = times
		}
	}
	if len(changed) == 0 || m.Store.UpdateClaims(ctx, changed) != nil {
		return
	}
	for _, c := range claims {
		if times, ok := changed[c.container.ID]; ok {
			c.written = times
		}
	}
}
