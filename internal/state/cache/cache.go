// Package cache keeps the local copies of tenants' state within a budget.
//
// It decides which copies go, and when. Its Holder has the files, and has the
// last word on each. Sizes are kept in a ledger in memory, so that a decision
// walks only the copies that have changed; the database trails the ledger.
package cache

import (
	"context"
	"fmt"
	"log/slog"
	"path/filepath"
	"sync"
	"time"

	"dormouse/config"
	"dormouse/internal/store"
	"dormouse/internal/syncx"
	"dormouse/watcher"
)

const (
	// checkInterval is also how old the size of a copy in a container can be.
	checkInterval = time.Minute
	// surveyInterval is how often all copies are measured where they can share extents.
	surveyInterval = time.Hour
	// patience is how long a claim or a snapshot spends on measuring, and then on
	// evictions that it can do without. Run does the rest.
	patience = 2 * time.Second
	// fewEntries is how many entries can be sorted, or asked about, while somebody waits.
	fewEntries = 1000
)

// Copies has the local copies. The cache calls it from any goroutine, the
// callers of Check and Admit among them.
type Copies interface {
	// Locate returns where the tenant's files are now, or "" if it has no local
	// copy, and the holder's reason to keep them.
	Locate(key store.Key) (dir string, block Block)
	// Evict checks again under the tenant's lock, for which it never waits, and
	// deletes the local copy unless it returns a Block.
	Evict(ctx context.Context, key store.Key) (Block, error)
}

// Options are what a cache works with.
type Options struct {
	// Dir is the data directory.
	Dir      string
	Store    *store.Store
	Copies   Copies
	Capacity config.Capacity
	// Notify must not block.
	Notify func(watcher.Event)
	Log    *slog.Logger
}

// Cache is the budget of one data directory.
type Cache struct {
	store  *store.Store
	holder Copies
	fs     filesystem
	notify func(watcher.Event)
	log    *slog.Logger
	// nudges has Run check now.
	nudges chan Trigger

	// running admits one run of evictions at a time.
	running *runLock
	// measuring is held while changed copies are measured, flushing while rows are
	// written, and deleting from the last look at a copy's pin until the copy is gone.
	measuring, flushing, deleting syncx.Semaphore

	// mu guards the rest, and the entries. It is never held across I/O.
	mu       sync.Mutex
	capacity config.Capacity
	ledger
	history
	// promised is the room that is held for restores under way.
	promised int64
}

// New loads what the cache knew. The caller closes it.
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
		store: options.Store, holder: options.Copies, fs: dataDir(options.Dir), notify: options.Notify, log: options.Log,
		nudges: make(chan Trigger, 1), running: running, measuring: syncx.NewSemaphore(1), flushing: syncx.NewSemaphore(1), deleting: syncx.NewSemaphore(1),
		capacity: options.Capacity, ledger: newLedger(rows),
	}, nil
}

// Close writes the rows that are still behind, and closes the lock file. Run must have returned.
func (c *Cache) Close() {
	c.flushLast(context.Background())
	c.running.close()
}

// Run keeps to the budget until ctx ends.
func (c *Cache) Run(ctx context.Context) {
	// Neither a slow database nor a long survey may hold up an eviction.
	var helpers sync.WaitGroup
	defer helpers.Wait()
	helpers.Go(func() { c.keepFlushing(ctx) })
	helpers.Go(func() { c.keepSurveying(ctx) })

	ticks := time.Tick(checkInterval)
	for {
		select {
		case <-ctx.Done():
			return
		case trigger := <-c.nudges:
			c.check(ctx, trigger, unhurried)
		case <-ticks:
			c.refresh(ctx)
			c.check(ctx, Periodic, unhurried)
			c.recount(ctx)
		}
	}
}

func (c *Cache) keepSurveying(ctx context.Context) {
	c.survey(ctx) // the rows may be from before a crash, or from a backup
	c.check(ctx, Startup, unhurried)
	for c.fs.sharesExtents() && syncx.Sleep(ctx, surveyInterval) == nil {
		c.survey(ctx)
	}
}

// SetCapacity changes the budget at once.
func (c *Cache) SetCapacity(capacity config.Capacity) {
	c.mu.Lock()
	c.capacity = capacity
	c.mu.Unlock()
	c.nudge(CapacityChanged)
}

func (c *Cache) nudge(trigger Trigger) {
	select {
	case c.nudges <- trigger:
	default: // one check serves both
	}
}
