package state

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"dormouse/config"
	"dormouse/internal/state/snapshot"
	"dormouse/internal/store"
	"dormouse/internal/syncx"
)

// App is what runs on a tenant's files while they are in a container.
type App interface {
	// Freeze runs still while the app can write nothing, and returns how long
	// it was stopped for that. It wakes nothing.
	Freeze(ctx context.Context, still func() error) (time.Duration, error)
	// Touch counts as activity.
	Touch()
	// Stable reports whether the app has been running for a while, and still is.
	Stable() bool
}

// errInterrupted ends a transfer that is in the way of something more urgent.
var errInterrupted = errors.New("the files had to move")

// tenant is one tenant's state. It is in memory while the files are in a
// container, the sink lacks some of them, or something is being done with them.
type tenant struct {
	key  store.Key
	home home
	// lock is held by whatever reads or moves the files. Its holder reads
	// container, app and stranded freely, and takes the keeper's lock to write them.
	lock syncx.Semaphore
	// container is empty while the files are at home, or in the sink alone.
	container string
	// app is set once the container has all of them.
	app App
	// stranded is the directory that has all of them, if one has, while a move home has broken off.
	stranded string
	// run is the app's latest, if there has been one since the tenant came into memory.
	run *run

	holds int
	// arrivals are claims on their way, and readers rely on old snapshots.
	arrivals, readers int
	// interrupt makes a background transfer give up the lock, and urgent counts those who want that.
	interrupt context.CancelCauseFunc
	urgent    int

	sync          store.SyncRecord
	transfer      Transfer
	timer         *time.Timer
	checked       time.Time // when the interval last began
	current, next *attempt
	working       bool

	// These belong to the holder of lock.
	upload      *snapshot.Upload // one that broke off
	uploadingTo *vault
	repair      *repair // what the next upload has to make good
	// stamped is set while the index on disk has the stamps that the files have.
	stamped bool
}

// hold returns a tenant, which stays in memory until drop.
func (k *Manager) hold(key store.Key) *tenant {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.tenants[key] == nil {
		k.mu.Unlock()
		sync, _ := k.Store.SyncRecord(k.ctx, key) // only a report: what is on disk decides
		if k.mu.Lock(); k.tenants[key] == nil {
			k.tenants[key] = &tenant{key: key, home: k.Local.home(key), lock: syncx.NewSemaphore(1), sync: sync, checked: sync.At}
			k.arm(k.tenants[key]) // or else an old backup's report of a failure would stand
		}
	}
	t := k.tenants[key]
	t.holds++
	return t
}

func (k *Manager) drop(t *tenant) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if t.holds--; t.holds == 0 && t.container == "" && (t.sync.State == "" || t.sync.State == store.Synced) {
		t.disarm()
		delete(k.tenants, t.key)
	}
}

// urgently runs f under the tenant's lock, which a background transfer has to give up.
func (k *Manager) urgently(ctx context.Context, key store.Key, f func(*tenant) error) error {
	t := k.hold(key)
	defer k.drop(t)
	k.locked(func() {
		if t.urgent++; t.interrupt != nil {
			t.interrupt(errInterrupted)
		}
	})
	err := t.lock.Acquire(ctx)
	if k.locked(func() { t.urgent-- }); err != nil {
		return err
	}
	defer k.unlock(t)
	return f(t)
}

// politely runs f under the tenant's lock, and again whenever it has had to make way.
func (k *Manager) politely(t *tenant, f func(context.Context) (done bool)) error {
	for done := false; !done; {
		if err := t.lock.Acquire(k.ctx); err != nil {
			return ErrClosed
		}
		ctx, cancel := k.interruptible(k.ctx, t)
		if ctx.Err() == nil {
			done = f(ctx)
		}
		cancel(nil)
		k.unlock(t)
	}
	return nil
}

// interruptible returns a context that ends as soon as something urgent waits for the tenant's lock, which is held.
func (k *Manager) interruptible(ctx context.Context, t *tenant) (context.Context, context.CancelCauseFunc) {
	ctx, cancel := context.WithCancelCause(ctx)
	k.mu.Lock()
	defer k.mu.Unlock()
	t.interrupt = cancel
	if t.urgent > 0 {
		cancel(errInterrupted)
	}
	return ctx, cancel
}

func (k *Manager) unlock(t *tenant) {
	k.locked(func() { t.interrupt, t.transfer = nil, Transfer{} })
	t.lock.Release()
}

// dirOf returns where a tenant's files are.
func (k *Manager) dirOf(t *tenant) string {
	if t.container == "" {
		return t.home.state()
	}
	return cmp.Or(t.stranded, k.Local.VolumeDir(t.container, config.StateVolume))
}

// hasFiles reports whether the tenant has a local copy. The tenant's lock is held.
func (t *tenant) hasFiles() bool { return t.container != "" || t.home.hasState() }

// unsettled fails while a container has, or may have, only a part of the files.
func (t *tenant) unsettled() error {
	if t.container != "" && t.app == nil {
		return fmt.Errorf("its files have yet to be moved out of the container %s; try again once the log says no more of that", t.container)
	}
	return nil
}
