// Package tenant gives each tenant a container of its own from a warm pool.
//
//	warm ─claim─▶ claimed ─release─▶ reserved ─affinity TTL─▶ removed
//	                 └─ max_lifetime or max_idle ─▶ removed, and requests get a 410
//
// A claimed container is an ordinary service of the watcher. Three rules keep
// the rest safe. Whatever changes a tenant's claim or container holds that
// tenant's lock. It writes its intent to the database before it acts. And a
// container for which something fails, or is found half done, is retired: it is
// stopped, its files are moved to the tenant's local copy, and it is removed.
//
// The [Manager] finds the tenant that a call is about, and runs a task on that
// tenant's slot. The slot's methods claim, release and replace containers.
//
// Locks are acquired in this order:
//
//  1. The tenant's lock, which is held for a whole claim, release or other task.
//  2. The state manager's lock for that tenant, which an upload holds.
//  3. The freeze lock of the tenant's app.
//  4. The mutexes of the slot table, the pools and a claim. None of these is held
//     together with another, or during a call to the database or an engine.
//
// The first three are held across calls to the database, the disk and the engine.
// A claim's execStarts comes after the freeze lock, and env.flushing after the tenant's lock.
package tenant

import (
	"context"
	"log/slog"
	"slices"
	"sync/atomic"
	"time"

	"dormouse/config"
	"dormouse/internal/filewatch"
	"dormouse/internal/state"
	"dormouse/internal/store"
	"dormouse/internal/syncx"
	"dormouse/internal/tenant/pool"
	"dormouse/provider"
	"dormouse/watcher"
)

// lastFlushTimeout bounds the write of the claims' times when the manager closes.
const lastFlushTimeout = time.Minute

// Options are the dependencies of a [Manager].
type Options struct {
	Store     *store.Store
	State     *state.Manager
	Watcher   *watcher.Watcher
	Files     *filewatch.Watcher
	Factories map[config.ProviderName]provider.Factory
	// Launcher installs the launcher when it is first needed. It leaves the gate's Dir empty.
	Launcher func() (provider.Gate, error)
	// AtGate, if set, reports whether a launcher is waiting at the gate in a directory.
	AtGate func(dir string) bool
	// Installation distinguishes our containers from those of another dormouse.
	Installation string
	// Cluster is nil for a dormouse that is not a node of a cluster.
	Cluster Cluster
	// Notify receives the tenants' events. It must not block.
	Notify func(watcher.Event)
	Log    *slog.Logger
}

// env is what the manager, its slots and their claims work with. It does not change after [Start].
type env struct {
	Options
	// ctx ends when the manager closes, and background owns all its goroutines.
	ctx        context.Context
	background *syncx.Group
	pools      *pool.Set
	slots      *slotTable
	// flushing is held while the claims' times are on their way to the database.
	flushing syncx.Semaphore
}

// emit publishes an event about a tenant.
func (e *env) emit(key store.Key, t watcher.EventType, message string, err error) {
	e.Notify(watcher.Event{Time: time.Now(), Service: key.String(), Type: t, Message: message, Err: err})
}

// Manager runs all pools and their tenants. Where a method takes a
// tenant and a pool's id, an empty id means the only pool that fits the tenant.
type Manager struct {
	*env
	recovery *recovery
	// routed lists the workloads that have a route.
	routed atomic.Pointer[[]*config.Workload]
}

// Start returns a manager for the workloads, which has recovered what an earlier
// process left. It returns once each engine that is in use has been reconciled or
// has failed to respond. Engines that have failed are tried again until Close.
func Start(ctx context.Context, options Options, workloads []*config.Workload) (*Manager, error) {
	m := newManager(syncx.NewGroup(ctx), options)
	if err := m.recovery.load(); err != nil {
		m.Close()
		return nil, err
	}
	m.SetWorkloads(workloads)
	m.pools.ReconcileEngines(ctx)
	m.background.Go(m.runSweeper)
	m.background.Go(m.flushTimesPeriodically)
	return m, nil
}

// newManager returns a manager that has no pools or tenants yet, and runs nothing.
func newManager(background *syncx.Group, o Options) *Manager {
	e := &env{Options: o, ctx: background.Context(), background: background, flushing: syncx.NewSemaphore(1)}
	m := &Manager{env: e, recovery: &recovery{env: e, repairs: map[Repair]int{}}}
	e.slots = &slotTable{env: e, byKey: map[store.Key]*slot{}}
	e.pools = pool.NewSet(pool.Options{
		Store: o.Store, Local: o.State.Local, Watcher: o.Watcher, Factories: o.Factories, Launcher: o.Launcher, AtGate: o.AtGate,
		Installation: o.Installation, Reconcile: m.recovery.reconcile, Background: background, Log: o.Log,
	})
	return m
}

// Close ends all work, cuts off the claims' users, writes the claims' times to the database, and leaves every container as it is.
func (m *Manager) Close() {
	m.background.Close()
	for _, c := range m.slots.claims() {
		c.detach(ErrClosed)
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(m.ctx), lastFlushTimeout)
	defer cancel()
	m.flushTimes(ctx)
}

// SetWorkloads replaces the workloads, here and in the state manager, and applies them to the active claims. The
// pools follow in the background, and one whose workload is gone is drained.
func (m *Manager) SetWorkloads(workloads []*config.Workload) {
	m.State.SetWorkloads(workloads)
	m.pools.SetWorkloads(workloads)
	m.routed.Store(new(slices.DeleteFunc(slices.Clone(workloads), func(w *config.Workload) bool { return w.Route == nil })))
	for _, c := range m.slots.claims() {
		c.reconfigure()
	}
}

// RoutedWorkloads returns the workloads that have a route. It takes no lock.
func (m *Manager) RoutedWorkloads() []*config.Workload { return *m.routed.Load() }

// Workload returns the workload of the pool with that id, or nil if it has none.
func (m *Manager) Workload(poolID string) *config.Workload {
	if p := m.pools.Get(poolID); p != nil {
		return p.Workload()
	}
	return nil
}

// HandleEngineEvent has the containers that an engine's event is about inspected. It does not block.
func (m *Manager) HandleEngineEvent(event provider.Event) { m.pools.HandleEngineEvent(event) }
