// Package tenant gives each tenant a container of its own from a warm pool.
//
//	warm ─claim─▶ claimed ─release─▶ reserved ─affinity TTL─▶ removed
//	                 └─ max_lifetime or max_idle ─▶ removed, and answered with 410
//
// A claimed container is an ordinary service of the watcher. Three rules keep
// the rest safe. Whatever changes a tenant's claim or container takes that
// tenant's turn, one at a time. It writes its intent to the database before it
// acts. And whatever fails, or is found half done, is retired: stopped, its files
// sent home, and removed.
package tenant

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"dormouse/config"
	"dormouse/internal/filewatch"
	"dormouse/internal/state"
	"dormouse/internal/store"
	"dormouse/provider"
	"dormouse/watcher"
)

// engineTimeout bounds a call to an engine that has no reason to be slow.
const engineTimeout = time.Minute

// Options are what a manager works with.
type Options struct {
	Store     *store.Store
	State     *state.Manager
	Watcher   *watcher.Watcher
	Files     *filewatch.Watcher
	Factories map[config.ProviderName]provider.Factory
	// Launcher provides the launcher when one is first needed. Its Dir is left empty.
	Launcher func() (provider.Gate, error)
	// AtGate, if set, tells whether a launcher is waiting in a directory.
	AtGate func(dir string) bool
	// Installation tells our containers from those of another dormouse.
	Installation string
	// Cluster is nil for a lone dormouse.
	Cluster Cluster
	// Notify must not block.
	Notify func(watcher.Event)
	Log    *slog.Logger
}

// Manager looks after all pools and their tenants.
type Manager struct {
	Options
	ctx    context.Context
	cancel context.CancelFunc
	// routed lists the workloads that have a route.
	routed atomic.Pointer[[]*config.Workload]
	// nudge has the sweeper look now.
	nudge chan struct{}

	// mu guards the maps, and the fields of what is in them unless they say otherwise.
	mu         sync.RWMutex
	pools      map[string]*pool
	containers map[string]*container
	byEngineID map[string]*container
	seats      map[store.Key]*seat
	engines    map[config.ProviderName]*engine
	repairs    map[Repair]int
	// changed is closed, and replaced, when a container changes status or a pool changes.
	changed chan struct{}
	// draining refuses new claims, and makes no more containers.
	draining bool
	// leaving keeps no container warm, since new claims go to other nodes.
	leaving bool

	// flushing is a lock, held while times are on their way to the database.
	flushing chan struct{}

	spawning sync.Mutex
	working  sync.WaitGroup
}

// Start takes on the workloads, and what an earlier process left. It returns
// once each engine that is in use has been reconciled or has failed to answer;
// those are tried again until Close.
func Start(ctx context.Context, options Options, workloads []*config.Workload) (*Manager, error) {
	m := &Manager{
		Options: options, nudge: make(chan struct{}, 1), flushing: make(chan struct{}, 1), changed: make(chan struct{}),
		pools: map[string]*pool{}, containers: map[string]*container{}, byEngineID: map[string]*container{},
		seats: map[store.Key]*seat{}, engines: map[config.ProviderName]*engine{}, repairs: map[Repair]int{},
	}
	m.ctx, m.cancel = context.WithCancel(context.WithoutCancel(ctx))
	if err := m.recover(ctx, workloads); err != nil {
		m.Close()
		return nil, err
	}
	m.spawn(m.sweepUntilClosed)
	return m, nil
}

// Close ends all work, and leaves every container as it is.
func (m *Manager) Close() {
	m.spawning.Lock()
	m.cancel()
	m.spawning.Unlock()
	m.working.Wait()
	m.change(func() {}) // for those who wait on work that will not be done now

	for _, c := range m.claims() {
		c.detach(ErrClosed)
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(m.ctx), engineTimeout)
	defer cancel()
	m.flush(ctx)
}

// spawn runs work in the background, unless the manager is closing.
func (m *Manager) spawn(work func()) {
	m.spawning.Lock()
	defer m.spawning.Unlock()
	if m.ctx.Err() == nil {
		m.working.Go(work)
	}
}

func (m *Manager) locked(f func()) {
	m.mu.Lock()
	defer m.mu.Unlock()
	f()
}

// change runs f under the lock, and tells the sweeper and all who wait.
func (m *Manager) change(f func()) {
	m.mu.Lock()
	defer m.mu.Unlock()
	f()
	close(m.changed)
	m.changed = make(chan struct{})
	m.poke()
}

// awaitChange waits until done, which runs under the lock, holds.
func (m *Manager) awaitChange(ctx context.Context, done func() bool) error {
	for {
		m.mu.RLock()
		finished, changed := done(), m.changed
		m.mu.RUnlock()
		if finished {
			return nil
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func (m *Manager) poke() {
	select {
	case m.nudge <- struct{}{}:
	default:
	}
}

func (m *Manager) claims() (claims []*claim) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	for _, s := range m.seats {
		if s.claim != nil {
			claims = append(claims, s.claim)
		}
	}
	return claims
}

func (m *Manager) emit(key store.Key, t watcher.EventType, message string, err error) {
	m.Notify(watcher.Event{Time: time.Now(), Service: key.String(), Type: t, Message: message, Err: err})
}

// backoff spaces out the attempts at something that keeps failing.
type backoff struct {
	failures int
	err      error
	until    time.Time
}

const (
	firstBackoff = time.Second
	maxBackoff   = time.Minute
)

// note records how an attempt ended.
func (b *backoff) note(err error) {
	if err == nil {
		*b = backoff{}
		return
	}
	b.err, b.until = err, time.Now().Add(min(firstBackoff<<min(b.failures, 16), maxBackoff))
	b.failures++
}

func (b *backoff) due() bool { return !time.Now().Before(b.until) }

func (b *backoff) refusal() error {
	return &watcher.BackoffError{RetryAfter: time.Until(b.until), Cause: b.err}
}
