package state

import (
	"context"
	"fmt"
	"time"

	"github.com/dustin/go-humanize/english"

	"dormouse/internal/state/cache"
	"dormouse/internal/state/snapshot"
	"dormouse/internal/store"
)

// Reason is why a snapshot was taken.
type Reason string

// These are the reasons that a snapshot's summary can give.
const (
	OnInterval Reason = "interval"
	OnRelease  Reason = "release"
	OnRequest  Reason = "request"
	OnShutdown Reason = "shutdown"
	OnImport   Reason = "import"
	OnExport   Reason = "export"
	OnRestore  Reason = "restore"
	OnHandover Reason = "handover"
	OnRetry    Reason = "retry"
	OnRepair   Reason = "repair"
)

// Result is what a sync has done.
type Result struct {
	// Snapshot is the snapshot that has the state. It is an earlier one if nothing had changed.
	Snapshot snapshot.ID
	// Changed counts the paths that differed from the last snapshot.
	Changed int
	// Uploaded counts bytes.
	Uploaded int64
	// Frozen is how long the app was paused.
	Frozen time.Duration
	// unconfirmed is set if nothing had changed, and the sink could not be asked whether it still has the snapshot.
	unconfirmed bool
}

// Sync returns once the sink has the tenant's state as it is now, or says why it has not. An unreachable sink is taken to
// still have a state that is unchanged. The upload belongs to the Manager: it goes on if ctx ends, and is tried again if it fails.
func (m *Manager) Sync(ctx context.Context, key store.Key, reason Reason) (Result, error) {
	return m.requestSync(key, reason).Wait(ctx)
}

// SyncSoon starts a sync as [Manager.Sync] does, but does not wait for it.
func (m *Manager) SyncSoon(key store.Key, reason Reason) { m.requestSync(key, reason) }

// requestSync returns an attempt that will cover a tenant's files as they are now.
func (m *Manager) requestSync(key store.Key, reason Reason) *syncAttempt {
	t := m.tenants.ref(key)
	defer t.unref()
	return t.schedule.request(reason)
}

// SyncAll syncs every tenant that is in a container, or whose sync is planned or under way, and waits for them all.
func (m *Manager) SyncAll(ctx context.Context, reason Reason) error {
	attempts := map[store.Key]*syncAttempt{}
	m.tenants.each(func(t *tenant) {
		if t.app != nil || t.schedule.running || t.schedule.timer != nil {
			attempts[t.key] = t.schedule.requestLocked(reason)
		}
	})
	var failures []error
	for key, attempt := range attempts {
		if _, err := attempt.Wait(ctx); err != nil {
			failures = append(failures, fmt.Errorf("%s: %w", key, err))
		}
	}
	if len(failures) == 0 {
		return nil
	}
	return fmt.Errorf("%d of %s failed, such as that of %w", len(failures), english.Plural(len(attempts), "snapshot", ""), failures[0])
}

// scheduleUnsynced goes through a pool's cache directories, and plans a sync of each local copy that
// the sink lacks: one that an earlier process left unsynced, or that was synced under other settings.
func (m *Manager) scheduleUnsynced(s *poolStorage) {
	ctx := m.background.Context()
	keys, err := m.Local.tenantsOf(s.pool)
	if err != nil {
		m.Log.Error("cannot look for state that is not in its sink", "pool", s.pool, "error", err)
	}
	var withoutXattrs []store.Key
	for _, key := range keys {
		switch dir := m.Local.cacheDir(key); {
		case ctx.Err() != nil || !dir.hasUnsyncedState(s):
		case dir.isSyncedWithoutXattrs(s):
			withoutXattrs = append(withoutXattrs, key)
		default:
			t := m.tenants.ref(key)
			t.withMutex(func() {
				switch {
				case t.container != "":
				case t.schedule.running && s.OnRelease: // that attempt may be using the old settings
					t.schedule.enqueueLocked(OnRetry)
				default:
					t.schedule.markPendingLocked()
				}
			})
			t.unref()
		}
	}
	// These are synced one at a time, since after an upgrade they are all the tenants in the cache.
	for _, key := range withoutXattrs {
		if ctx.Err() == nil && m.Local.cacheDir(key).isSyncedWithoutXattrs(s) {
			_, _ = m.Sync(ctx, key, OnRetry) // a failure is reported, and tried again
		}
	}
}

// pullAndUpload is one sync. It pulls the plain files if the tenant is in a container and the reason is an
// interval, a request or a retry. It then uploads what has changed, even if the pull has failed, which fails the
// sync too. The caller holds the tenant's file lock.
func (t *tenant) pullAndUpload(ctx context.Context, reason Reason) (Result, error) {
	storage := t.storages.get(t.key.Pool)
	if storage == nil {
		return Result{}, errNoWorkload
	}
	if err := t.checkNotMidMove(); err != nil && t.intactDir == "" {
		return Result{}, err
	}
	r := newRemoteCopy(t, storage)
	var pullErr error
	if t.app != nil && (reason == OnInterval || reason == OnRequest || reason == OnRetry) {
		var files []plainFile
		if files, pullErr = storage.listPlainFiles(ctx, t.key.Tenant); pullErr == nil {
			pullErr = r.pullPlainFiles(ctx, files)
		}
	}
	result, err := r.upload(ctx, reason)
	if err == nil && pullErr != nil {
		result.Changed, err = 0, pullErr // no path is pending
	}
	return result, t.Cache.ExplainFullDisk(err, cache.Snapshot)
}
