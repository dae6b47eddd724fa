// Package cache keeps the local copies of tenants' state within a budget of disk space.
//
// It decides which copies to evict, and when. The files themselves are managed by an implementation of
// [Copies], which may refuse any eviction. Sizes are kept in a table in memory, so that a decision
// measures only the copies that have changed. The table is written to the database in the background.
//
// Here the reserve is the free space to keep on the filesystem, and a run is one pass of evictions. A run begins when usage,
// which is the size of all local copies, is above the high watermark, or free space is under the reserve.
//
// The locks are taken in the order runLock, deleting, mu. measuring and flushing are each taken alone,
// before mu. All but mu are held across I/O, and all but mu and flushing across calls to [Copies].
package cache

import (
	"context"
	"fmt"
	"log/slog"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"dormouse/config"
	"dormouse/internal/store"
	"dormouse/internal/syncx"
	"dormouse/watcher"
)

const (
	// checkInterval is the time between periodic checks, and so how old the size of a copy in a container can be.
	checkInterval = time.Minute
	// measureAllInterval is how often all copies are measured where they can share extents.
	measureAllInterval = time.Hour
	// foregroundTimeout is how long a claim or a snapshot spends on measuring, and again on evictions that
	// it does not need itself. Run does the rest.
	foregroundTimeout = 2 * time.Second
	// maxForegroundEntries is how many entries can be sorted, or passed to Locate, while a caller waits.
	maxForegroundEntries = 1000
)

// Copies manages the files of the local copies. The cache calls it from any goroutine, including those
// that call Check and Admit.
type Copies interface {
	// Locate returns the directory that has the tenant's files, or "" if it has no local copy, and any
	// reason why they must not be evicted.
	Locate(key store.Key) (dir string, block Block)
	// Evict deletes the local copy, unless it returns a Block. It checks for one again under the tenant's
	// lock, and never waits for that lock.
	Evict(ctx context.Context, key store.Key) (Block, error)
}

// Options are the dependencies and settings of a cache.
type Options struct {
	// Dir is the data directory.
	Dir      string
	Store    *store.Store
	Copies   Copies
	Capacity config.Capacity
	// Notify receives the cache's events. It must not block.
	Notify func(watcher.Event)
	Log    *slog.Logger
}

// Cache enforces the budget of one data directory.
type Cache struct {
	store  *store.Store
	copies Copies
	fs     filesystem
	notify func(watcher.Event)
	log    *slog.Logger
	// checkRequests makes Run check the budget at once.
	checkRequests chan Trigger
	// loggedLowered and loggedMeasureError keep a message from being logged repeatedly.
	loggedLowered, loggedMeasureError atomic.Bool

	// runLock allows one eviction run at a time.
	runLock *runLock
	// measuring is held while changed copies are measured, and flushing while rows are written. deleting
	// is held from the last check of a copy's pin until the copy is deleted.
	measuring, flushing, deleting syncx.Semaphore

	// mu guards the fields below, and the entries. It is never held across I/O.
	mu       sync.Mutex
	capacity config.Capacity
	entryTable
	runHistory
	// admitted is how many bytes have been set apart for restores that are under way.
	admitted int64
}

// New returns a cache with the entries from the database, and opens or creates its lock file. The caller closes it.
func New(ctx context.Context, options Options) (*Cache, error) {
	rows, err := options.Store.CacheEntries(ctx)
	if err != nil {
		return nil, fmt.Errorf("load the cache's entries: %w", err)
	}
	running, err := openRunLock(filepath.Join(options.Dir, ".evict.lock"))
	if err != nil {
		return nil, err
	}
	return &Cache{
		store: options.Store, copies: options.Copies, fs: dataDir(options.Dir), notify: options.Notify, log: options.Log,
		checkRequests: make(chan Trigger, 1), runLock: running,
		measuring: syncx.NewSemaphore(1), flushing: syncx.NewSemaphore(1), deleting: syncx.NewSemaphore(1),
		capacity: options.Capacity, entryTable: newEntryTable(rows),
	}, nil
}

// Close writes the entries that are not yet in the database, and closes the lock file. Run must have returned.
func (c *Cache) Close() {
	c.flushFinal(context.Background())
	c.runLock.close()
}

// Run enforces the budget until ctx ends. It measures every copy and checks at the start, and checks again every
// checkInterval and on request. It also writes changed entries to the database.
func (c *Cache) Run(ctx context.Context) {
	// These have their own goroutines, so that neither a slow database nor a long measurement delays an eviction.
	var helpers sync.WaitGroup
	defer helpers.Wait()
	helpers.Go(func() { c.flushPeriodically(ctx) })
	helpers.Go(func() { c.measureAllPeriodically(ctx) })

	ticks := time.Tick(checkInterval)
	for {
		select {
		case <-ctx.Done():
			return
		case trigger := <-c.checkRequests:
			c.check(ctx, trigger, background)
		case <-ticks:
			c.refreshEntries(ctx)
			c.check(ctx, Periodic, background)
			c.remeasureShared(ctx)
		}
	}
}

// measureAllPeriodically measures every copy and checks the budget once. On a filesystem with shared
// extents, it then measures them every measureAllInterval until ctx ends.
func (c *Cache) measureAllPeriodically(ctx context.Context) {
	c.measureAll(ctx) // the rows may be from before a crash, or from a backup
	c.check(ctx, Startup, background)
	for c.fs.sharesExtents() && syncx.Sleep(ctx, measureAllInterval) == nil {
		c.measureAll(ctx)
	}
}

// SetCapacity changes the budget, and makes Run check it at once.
func (c *Cache) SetCapacity(capacity config.Capacity) {
	c.mu.Lock()
	c.capacity = capacity
	c.mu.Unlock()
	c.requestCheck(CapacityChanged)
}

// requestCheck asks Run to check the budget. It never blocks, and does nothing if a request is waiting already.
func (c *Cache) requestCheck(trigger Trigger) {
	select {
	case c.checkRequests <- trigger:
	default: // a check has been requested already
	}
}
