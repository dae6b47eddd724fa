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
