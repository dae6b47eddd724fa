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

// activityWriter writes the times of all claims to the database at intervals. That
// keeps the database off the path of requests, and a crash loses at most one interval.
type activityWriter struct {
	*env
	// flushing is held while times are on their way to the database.
	flushing syncx.Semaphore
}

// run flushes at each interval, until the manager closes.
func (a *activityWriter) run() {
	interval := flushInterval
	if a.Cluster != nil {
		interval = clusterFlushInterval
	}
	for syncx.Sleep(a.ctx, interval) == nil {
		a.flush(a.ctx)
	}
}

// flush writes the times that have changed, in one transaction. After a failure, the next flush writes them.
func (a *activityWriter) flush(ctx context.Context) {
	if a.flushing.Acquire(ctx) != nil {
		return
	}
	defer a.flushing.Release()
	claims := a.slots.claims()
	changed := map[string]store.Claim{}
	for _, c := range claims {
		if times := c.currentTimes(); times != c.written {
			changed[c.container.ID] = times
		}
	}
	if len(changed) == 0 || a.Store.UpdateClaims(ctx, changed) != nil {
		return
	}
	for _, c := range claims {
		if times, ok := changed[c.container.ID]; ok {
			c.written = times
		}
	}
}

// awaitFlush waits until the flush that is under way, if there is one, has ended, or the manager closes.
func (a *activityWriter) awaitFlush() {
	if a.flushing.Acquire(a.ctx) == nil {
		a.flushing.Release()
	}
}
