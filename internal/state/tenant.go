package state

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"dormouse/config"
	"dormouse/internal/state/snapshot"
	"dormouse/internal/store"
	"dormouse/internal/syncx"
)

// App is the program that runs on a tenant's files while they are in a container.
type App interface {
	// Freeze calls whileFrozen while the app can write nothing, and returns how
	// long the app was paused for that. It does not wake an app that sleeps.
	Freeze(ctx context.Context, whileFrozen func() error) (time.Duration, error)
	// Touch records activity, which restarts the app's idle timeout.
	Touch()
	// Stable reports whether the app has been running for a while, and still is.
	Stable() bool
}

// errPreempted cancels a background transfer when another operation needs the tenant's file lock.
var errPreempted = errors.New("the files had to move")

// tenant says where one tenant's local copy is, and has the lock on it. It is in memory while
// the files are in a container, the sink lacks some of them, or an operation has a reference to it.
type tenant struct {
	*deps
	table    *tenantTable
	key      store.Key
	cacheDir cacheDir
	// preparedClaims counts the open [PreparedClaim] values, which prevent an eviction.
	preparedClaims atomic.Int64
	// snapshotReaders counts the calls of [Manager.withoutPruning] that are under way.
	snapshotReaders atomic.Int64

	// fileLock is held by whatever reads or moves the files. It guards the next four fields.
	fileLock syncx.Semaphore
	// upload is the upload that is under way, or was interrupted and can be resumed, or nil. It goes to uploadStorage.
	upload        *snapshot.Upload
	uploadStorage *poolStorage
	// repair is the damage that the next upload has to repair.
	repair repair
	// indexIsFresh is set while the index on disk has the files' present sizes and times.
	indexIsFresh bool

	// mu guards the rest. Writing container, app or intactDir takes fileLock too, so either is enough to read them.
	mu sync.Mutex
	// container is the id of the container that has the files. It is empty while
	// they are in the cache directory, or only in the sink.
	container string
	// app is set once the container has all the files.
	app App
	// intactDir is set after a failed move out of the container, if one directory still has all the files.
	intactDir string
	// run is the app's latest run, or nil if there has been none since the tenant came into memory.
	run *appRun
	// refs counts the references that keep the tenant in memory.
	refs int
	// preempt cancels the background transfer that holds fileLock, if one does.
	preempt context.CancelCauseFunc
	// priorityWaiters counts the calls of withLock that are waiting for fileLock.
	priorityWaiters int
	transfer        Transfer
	schedule        schedule
}

// tenantTable has the tenants that are in memory.
type tenantTable struct {
	deps  *deps
	mu    sync.Mutex
	byKey map[store.Key]*tenant
}

// get returns a tenant without a reference to it, or nil if it is not in memory.
func (tt *tenantTable) get(key store.Key) *tenant {
	tt.mu.Lock()
	defer tt.mu.Unlock()
	return tt.byKey[key]
}

// each calls f for every tenant in memory, with that tenant's mutex held.
func (tt *tenantTable) each(f func(*tenant)) {
	tt.mu.Lock()
	defer tt.mu.Unlock()
	for _, t := range tt.byKey {
		t.withMutex(func() { f(t) })
	}
}

// ref returns a tenant, which stays in memory until the caller calls unref. For one that is not in memory yet,
// it reads the sync record from the database, and plans the retry or sync that this calls for.
func (tt *tenantTable) ref(key store.Key) *tenant {
	tt.mu.Lock()
	defer tt.mu.Unlock()
	if tt.byKey[key] == nil {
		tt.mu.Unlock()
		record, _ := tt.deps.Store.SyncRecord(tt.deps.background.Context(), key) // only a report: what is on disk decides
		tt.mu.Lock()
		if tt.byKey[key] == nil {
			t := &tenant{deps: tt.deps, table: tt, key: key, cacheDir: tt.deps.Local.cacheDir(key), fileLock: syncx.NewSemaphore(1)}
			t.schedule = schedule{tenant: t, syncRecord: record, intervalStart: record.At}
			t.withMutex(t.schedule.resetTimerLocked) // otherwise a failure that an old backup reports would never be cleared
			tt.byKey[key] = t
		}
	}
	t := tt.byKey[key]
	t.withMutex(func() { t.refs++ })
	return t
}

// withLock is [tenant.withLock] for a caller that has no reference to the tenant.
func (tt *tenantTable) withLock(ctx context.Context, key store.Key, f func(*tenant) error) error {
	t := tt.ref(key)
	defer t.unref()
	return t.withLock(ctx, func() error { return f(t) })
}

// unref drops a reference. After the last one, a tenant that is synced and has no container is removed from memory.
func (t *tenant) unref() {
	t.table.mu.Lock()
	defer t.table.mu.Unlock()
	t.mu.Lock()
	defer t.mu.Unlock()
	t.refs--
	if state := t.schedule.syncRecord.State; t.refs == 0 && t.container == "" && (state == "" || state == store.Synced) {
		t.schedule.stopTimerLocked()
		delete(t.table.byKey, t.key)
	}
}

// withMutex calls f with t.mu held.
func (t *tenant) withMutex(f func()) {
	t.mu.Lock()
	defer t.mu.Unlock()
	f()
}

// withLock calls f with the tenant's file lock held. It preempts a background transfer that holds the lock.
func (t *tenant) withLock(ctx context.Context, f func() error) error {
	t.withMutex(func() {
		t.priorityWaiters++
		if t.preempt != nil {
			t.preempt(errPreempted)
		}
	})
	err := t.fileLock.Acquire(ctx)
	t.withMutex(func() { t.priorityWaiters-- })
	if err != nil {
		return err
	}
	defer t.releaseLock()
	return f()
}

// preemptibleContext returns a context that ends as soon as withLock
// waits for the tenant's file lock, which the caller holds.
func (t *tenant) preemptibleContext(ctx context.Context) (context.Context, context.CancelCauseFunc) {
	ctx, cancel := context.WithCancelCause(ctx)
	t.mu.Lock()
	defer t.mu.Unlock()
	t.preempt = cancel
	if t.priorityWaiters > 0 {
		cancel(errPreempted)
	}
	return ctx, cancel
}

// releaseLock releases the tenant's file lock, and clears the progress of any transfer that ran under it.
func (t *tenant) releaseLock() {
	t.withMutex(func() { t.preempt, t.transfer = nil, Transfer{} })
	t.fileLock.Release()
}

// stateDir returns the directory that has the local copy, or would have
// it. The caller holds the tenant's file lock or mutex.
func (t *tenant) stateDir() string {
	if t.container == "" {
		return t.cacheDir.stateDir()
	}
	return cmp.Or(t.intactDir, t.Local.VolumeDir(t.container, config.StateVolume))
}

// hasLocalCopy reports whether the tenant's files are on this disk, in a container or in the cache directory.
func (t *tenant) hasLocalCopy() bool {
	t.mu.Lock()
	inContainer := t.container != ""
	t.mu.Unlock()
	return inContainer || t.cacheDir.hasState()
}

// checkNotMidMove fails while a container has, or may have, only a part of the files.
// The caller holds the tenant's file lock or mutex.
func (t *tenant) checkNotMidMove() error {
	if t.container != "" && t.app == nil {
		return fmt.Errorf("its files have yet to be moved out of the container %s; try again once the log says no more of that", t.container)
	}
	return nil
}

// checkNotInContainer fails while a container has the files. The caller holds the tenant's file lock.
func (t *tenant) checkNotInContainer() error {
	if t.container != "" {
		return fmt.Errorf("its files are still in the container %s; try again", t.container)
	}
	return nil
}

// epoch returns the epoch under which this node owns the tenant. It is 0 outside a cluster, and on any other node.
func (t *tenant) epoch() int64 {
	if t.Epoch == nil {
		return 0
	}
	return t.Epoch(t.key)
}
