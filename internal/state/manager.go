package state

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"syscall"

	"dormouse/config"
	"dormouse/internal/state/cache"
	"dormouse/internal/state/sink"
	"dormouse/internal/store"
	"dormouse/internal/syncx"
	"dormouse/watcher"
)

// These are the errors of operations on a tenant's state, besides those of sinks, snapshots and the cache.
var (
	ErrConflict        = errors.New("another dormouse has written this tenant's state since")
	ErrSnapshotsLost   = errors.New("the sink lacks the tenant's latest snapshot")
	ErrUnknownSnapshot = errors.New("no such snapshot")
	ErrOtherPool       = errors.New("the tenant's files are in a pool whose workload is gone")
	ErrNothingMapped   = errors.New("no mapping matches any of the tenant's files")
	ErrBadName         = errors.New("a snapshot's name is 1 to 63 letters, digits, hyphens, underscores and dots, and begins with a letter or a digit")
	ErrBadArchive      = errors.New("the archive cannot be read")
	ErrClosed          = errors.New("dormouse is shutting down")

	errNoFiles    = fmt.Errorf("%w: the tenant has no files yet", ErrUnknownSnapshot)
	errNoWorkload = errors.New("its workload is gone, and with it the way to its sink; put the workload's file back")
)

// Options configure a [Manager].
type Options struct {
	Local    Local
	Store    *store.Store
	Capacity config.Capacity
	// Installation is recorded in each snapshot, to distinguish ours from those of another dormouse.
	Installation string
	// Epoch returns the epoch under which this node owns a tenant, or 0 if it does not own it.
	// It is nil outside a cluster.
	Epoch func(store.Key) int64
	// OpenSink returns the sink for a workload's settings, as [sink.New] does.
	OpenSink func(config.Sink) sink.Sink
	// Serving, if set, is closed once start-up is over.
	Serving <-chan struct{}
	// Notify publishes an event. It must not block.
	Notify func(watcher.Event)
	Log    *slog.Logger
}

// deps is what a Manager shares with the types that do its work.
type deps struct {
	Options
	// Cache keeps the local copies within the disk budget.
	Cache *cache.Cache

	background *syncx.Group
	// storages has the current storage of each pool whose settings are known.
	storages    syncMap[string, *poolStorage]
	poolRecords *poolRecords
	damage      *damageLog
}

// Manager moves tenants' files between the sink, their cache directories and their
// containers. Since nothing else does, it knows where they are, and whether the sink has them.
type Manager struct {
	deps
	tenants tenantTable
	// scanned is closed after the start-up scan of the cache directories. Work that goes through all tenants waits for it.
	scanned        chan struct{}
	rebuiltTenants atomic.Int64

	// mu serialises the changes that SetWorkloads makes.
	mu       sync.Mutex
	runCache sync.Once
}

// Start returns a Manager of the files that are on disk. Snapshots and evictions
// begin with the first call of [Manager.SetWorkloads].
func Start(ctx context.Context, options Options) (*Manager, error) {
	m := &Manager{deps: deps{Options: options, background: syncx.NewGroup(ctx)}, scanned: make(chan struct{})}
	m.tenants = tenantTable{deps: &m.deps, byKey: map[store.Key]*tenant{}}
	if err := m.load(); err != nil {
		m.Close()
		return nil, err
	}
	return m, nil
}

// Close cancels all transfers and waits for them. The next start takes them up again.
func (m *Manager) Close() {
	m.background.Close()
	m.tenants.each(func(t *tenant) { t.schedule.stopTimerLocked() })
	if m.Cache != nil {
		m.Cache.Close()
	}
}

// ExplainFullDisk adds the cache's account of the disk to a claim's error, if that error
// is due to a full disk. It returns any other error unchanged.
func (m *Manager) ExplainFullDisk(err error) error {
	if store.IsFull(err) && !errors.Is(err, syscall.ENOSPC) {
		return m.Cache.ExplainFullDisk(err, cache.MetadataCommit)
	}
	return m.Cache.ExplainFullDisk(err, cache.PrepareStep)
}

// load reads what earlier processes have left in the data directory, opens the cache, empties the scratch directory, and adds the
// tenants that have files to the database. With many cached tenants, the scan of their directories waits until start-up is over.
func (m *Manager) load() (err error) {
	if m.poolRecords, err = readPoolRecords(m.Local, m.Log); err != nil {
		return err
	}
	if m.damage, err = readDamageLog(m.Local, m.poolRecords, m.Notify); err != nil {
		return err
	}
	m.Cache, err = cache.New(m.background.Context(), cache.Options{
		Dir: m.Local.Dir, Store: m.Store, Copies: evictor{&m.deps, &m.tenants}, Capacity: m.Capacity, Notify: m.Notify, Log: m.Log,
	})
	if err != nil {
		return err
	}
	owners, err := m.Local.Owners()
	if err != nil {
		return err
	}
	if err := m.Local.emptyScratch(); err != nil {
		m.Log.Warn("cannot delete what the last process left; delete it yourself", "dir", m.Local.scratchDir(), "error", err)
	}
	var claimed []store.Key
	for id, owner := range owners {
		if owner.Tenant != "" && !owner.Saved {
			t := m.tenants.ref(owner.Key())
			t.container = id // nothing else uses the tenant yet
			t.unref()
			claimed = append(claimed, t.key)
		}
	}
	if err := m.addMissingRows(claimed); err != nil {
		return err
	}
	if m.Serving != nil && m.Cache.HasManyEntries() {
		m.goAfter(m.Serving, func() { m.scanInBackground(claimed) })
		return nil
	}
	defer close(m.scanned)
	return m.scanCacheDirs(claimed)
}

// scanCacheDirs tells the cache and the database which tenants have files on disk, since the database
// may be from before a crash or from a backup. claimed lists the tenants whose files are in containers.
func (m *Manager) scanCacheDirs(claimed []store.Key) error {
	keys, err := m.Local.Tenants()
	if err != nil {
		return err
	}
	withLocalCopy := claimed
	for _, key := range keys {
		if err := m.background.Context().Err(); err != nil {
			return err
		} else if m.Local.cacheDir(key).hasState() {
			withLocalCopy = append(withLocalCopy, key)
		}
	}
	m.Cache.Adopt(withLocalCopy)
	return m.addMissingRows(keys)
}

// scanInBackground is scanCacheDirs for a large installation, whose start must not wait for it. It logs a failure.
func (m *Manager) scanInBackground(claimed []store.Key) {
	defer close(m.scanned)
	if err := m.scanCacheDirs(claimed); err != nil && m.background.Context().Err() == nil {
		m.Log.Error("cannot compare tenants' files with the database; going by the database until the next start", "error", err)
	}
}

// goAfter runs work in the background once ready is closed, unless the Manager closes first.
func (m *Manager) goAfter(ready <-chan struct{}, work func()) {
	m.background.Go(func() {
		select {
		case <-ready:
			work()
		case <-m.background.Context().Done():
		}
	})
}

// addMissingRows adds tenants that have files on disk to the database, unless it has them already.
func (m *Manager) addMissingRows(keys []store.Key) error {
	added, err := m.Store.AddTenants(m.background.Context(), keys)
	if err != nil {
		return fmt.Errorf("record the tenants that have files here: %w", err)
	} else if added > 0 {
		m.Log.Warn("rebuilt tenants from their files", "count", added)
		m.rebuiltTenants.Add(int64(added))
	}
	return nil
}

// RebuiltTenants counts the tenants that had files on disk at the start, but no row in the database.
func (m *Manager) RebuiltTenants() int { return int(m.rebuiltTenants.Load()) }
