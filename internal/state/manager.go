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
	"dormouse/watcher"
)

// Why an operation on a tenant's state can fail, beside the errors of sinks, snapshots and the cache.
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

// Options are what a keeper works with.
type Options struct {
	Local    Local
	Store    *store.Store
	Capacity config.Capacity
	// Installation tells our snapshots from those of another dormouse.
	Installation string
	// Epoch, in a cluster, returns the one under which this node owns a tenant, or else 0.
	Epoch func(store.Key) int64
	// OpenSink is [sink.New], outside tests.
	OpenSink func(config.Sink) sink.Sink
	// Serving, if set, is closed once start-up is over.
	Serving <-chan struct{}
	// Notify must not block.
	Notify func(watcher.Event)
	Log    *slog.Logger
}

// Manager moves tenants' files between sink, home and container. Since nothing
// else does, it knows where they are, and whether the sink has them.
type Manager struct {
	Options
	Cache *cache.Cache

	ctx     context.Context
	cancel  context.CancelFunc
	working sync.WaitGroup
	// counted is closed after the census.
	counted chan struct{}
	rebuilt atomic.Int64
	pools   *poolRecords
	damage  *damageLog

	// mu guards the maps, and the fields of a tenant unless they say otherwise.
	mu      sync.Mutex
	vaults  map[string]*vault
	tenants map[store.Key]*tenant
	// evicting is set once the cache runs.
	evicting bool
}

// Start takes on the files that are on disk. Snapshots and evictions begin with SetWorkloads.
func Start(ctx context.Context, options Options) (*Manager, error) {
	k := &Manager{Options: options, counted: make(chan struct{}), vaults: map[string]*vault{}, tenants: map[store.Key]*tenant{}}
	k.ctx, k.cancel = context.WithCancel(context.WithoutCancel(ctx))
	if err := k.takeOn(); err != nil {
		k.Close()
		return nil, err
	}
	return k, nil
}

func (k *Manager) takeOn() (err error) {
	if k.pools, err = readPoolRecords(k.Local, k.Log); err != nil {
		return err
	}
	if k.damage, err = readDamageLog(k.Local, k.Notify); err != nil {
		return err
	}
	k.Cache, err = cache.New(k.ctx, cache.Options{
		Dir: k.Local.Dir, Store: k.Store, Copies: holder{k}, Capacity: k.Capacity, Notify: k.Notify, Log: k.Log,
	})
	if err != nil {
		return err
	}
	owners, err := k.Local.Owners()
	if err != nil {
		return err
	}
	if err := k.Local.emptyScratch(); err != nil {
		k.Log.Warn("cannot delete what the last process left; delete it yourself", "dir", k.Local.scratchDir(), "error", err)
	}
	var claimed []store.Key
	for id, owner := range owners {
		if owner.Tenant != "" && !owner.Saved {
			t := k.hold(owner.Key())
			t.container, claimed = id, append(claimed, t.key)
			k.drop(t)
		}
	}
	if err := k.rebuild(claimed); err != nil {
		return err
	}
	if k.Serving != nil && k.Cache.HasManyEntries() {
		k.working.Go(func() { k.censusLater(claimed) })
		return nil
	}
	defer close(k.counted)
	return k.census(claimed)
}

// Close ends all transfers. The next start takes them up again.
func (k *Manager) Close() {
	k.locked(func() {
		k.cancel()
		for _, t := range k.tenants {
			t.disarm()
		}
	})
	k.working.Wait()
	if k.Cache != nil {
		k.Cache.Close()
	}
}

func (k *Manager) locked(f func()) {
	k.mu.Lock()
	defer k.mu.Unlock()
	f()
}

// spawn runs work in the background, unless the keeper is closing. k.mu is held.
func (k *Manager) spawn(work func()) {
	if k.ctx.Err() == nil {
		k.working.Go(work)
	}
}

// ExplainFullDisk gives a full disk that a claim has run into the cache's account of it.
func (k *Manager) ExplainFullDisk(err error) error {
	if store.IsFull(err) && !errors.Is(err, syscall.ENOSPC) {
		return k.Cache.ExplainFullDisk(err, cache.MetadataCommit)
	}
	return k.Cache.ExplainFullDisk(err, cache.PrepareStep)
}
