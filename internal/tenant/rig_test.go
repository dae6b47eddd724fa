package tenant

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"dormouse/config"
	"dormouse/internal/filewatch"
	"dormouse/internal/state"
	"dormouse/internal/state/sink"
	"dormouse/internal/store"
	"dormouse/internal/syncx"
	"dormouse/internal/testenv/fake"
	"dormouse/internal/testenv/objects"
	"dormouse/provider"
	"dormouse/watcher"
)

const (
	poolID       = "notes"
	installation = "ours"
	// instant covers the pauses of writers that wait for each other at SQLite, which are on the fake clock too.
	instant = 100 * time.Millisecond
	// moment is long enough for the sweeper to act, and for a refill.
	moment = time.Second
)

var errEngine = errors.New("the engine has failed")

// rig is a manager with one pool, on a fake engine and a real database and disk.
type rig struct {
	testing.TB
	m        *Manager
	engine   fake.Factory
	local    state.Local
	sink     objects.Memory
	workload config.Workload
	// stop ends the manager as abruptly as a kill would: it undoes nothing.
	stop func()

	mu        sync.Mutex
	maxSize   int
	calls     map[fake.Op]int
	commands  []string
	exitCodes map[string]int
	before    func(context.Context, fake.Op, string) error
	image     func(provider.Blueprint, *provider.Container) error
}

type edit = func(*config.Workload)

func newRig(tb testing.TB, configure edit) *rig {
	tb.Helper()
	r := &rig{TB: tb, local: state.Local{Dir: tb.TempDir()}, calls: map[fake.Op]int{}, exitCodes: map[string]int{}}
	r.workload = config.Workload{
		ID: poolID, Pool: config.Pool{MinSize: 1, MaxSize: 3}, Sleep: config.DefaultSleep(), Sync: config.DefaultSync(),
		Limits: config.Limits{OnExpiry: config.Gone, CountTraffic: true},
		Container: config.Container{
			Provider: config.DockerProvider, Warm: config.Gated, Image: "notes:1",
			Volumes: []config.Volume{{Name: config.StateVolume, Target: "/state"}},
		},
	}
	if configure != nil {
		configure(&r.workload)
	}
	r.maxSize = r.workload.Pool.MaxSize
	r.engine.Before, r.engine.Build = r.called, r.build
	r.start()
	tb.Cleanup(func() { r.stop() })
	return r
}

// bubble runs a test on a fake clock, from the moment that its pool is warm.
func bubble(t *testing.T, configure edit, test func(*rig)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, configure)
		pass(instant)
		test(r)
	})
}

func (r *rig) start() {
	var workloads []*config.Workload
	if r.workload.ID != "" {
		workloads = append(workloads, new(r.workload))
	}
	log, quiet := slog.New(slog.DiscardHandler), func(watcher.Event) {}
	db, err := store.Open(r.Context(), r.local.Dir, log)
	r.ok(err)
	services, files := watcher.New(quiet), filewatch.New(log)
	stateManager, err := state.Start(r.Context(), state.Options{
		Local: r.local, Store: db, Capacity: config.DefaultServer().Cache, Installation: installation, Notify: func(watcher.Event) {}, Log: log,
		OpenSink: func(config.Sink) sink.Sink { return &r.sink },
	})
	r.ok(err)
	m, err := Start(r.Context(), Options{
		Store: db, State: stateManager, Watcher: services, Files: files, Installation: installation, Notify: quiet, Log: log,
		Factories: map[config.ProviderName]provider.Factory{config.DockerProvider: &r.engine},
		Launcher:  func() (provider.Gate, error) { return provider.Gate{Static: true}, nil },
	}, workloads)
	r.ok(err)
	ctx, cancel := context.WithCancel(context.Background())
	var following sync.WaitGroup
	following.Go(func() {
		for r.engine.Watch(ctx, m.HandleEngineEvent) != nil && syncx.Sleep(ctx, moment) == nil {
			continue
		}
	})
	r.m, r.stop = m, sync.OnceFunc(func() {
		cancel()
		following.Wait()
		m.Close()
		stateManager.Close()
		services.Close()
		files.Wait()
		db.Close()
	})
}

// restart stops the manager, runs the given functions, and starts a new manager.
func (r *rig) restart(meanwhile ...func()) {
	r.stop()
	for _, f := range meanwhile {
		f()
	}
	r.start()
}

func (r *rig) change(configure edit) {
	configure(&r.workload)
	r.m.SetWorkloads([]*config.Workload{new(r.workload)})
}

func (r *rig) locked(f func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	f()
}

func (r *rig) called(ctx context.Context, op fake.Op, name string) error {
	r.mu.Lock()
	r.calls[op]++
	before := r.before
	r.mu.Unlock()
	if before == nil {
		return nil
	}
	return before(ctx, op, name)
}

// build fails any test whose pool exceeds max_size. Its app, like a database, writes a last file as it stops.
func (r *rig) build(b provider.Blueprint, c *provider.Container) (app fake.App, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if n := len(r.made()); n >= r.maxSize {
		r.Errorf("a container is made beside %d others, and max_size is %d", n, r.maxSize)
	}
	if r.image != nil {
		err = r.image(b, c)
	}
	app.Halt = func() { _ = os.WriteFile(filepath.Join(b.Dirs[config.StateVolume], "halted"), []byte(b.Name), 0o600) }
	app.Exec = func(command []string) int {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.commands = append(r.commands, command[0])
		return r.exitCodes[command[0]]
	}
	return app, err
}

// on runs f before each engine call of one kind, until resetEngine.
func (r *rig) on(op fake.Op, f func(context.Context) error) {
	r.locked(func() {
		r.before = func(ctx context.Context, called fake.Op, _ string) error {
			if called != op {
				return nil
			}
			return f(ctx)
		}
	})
}

func (r *rig) fail(op fake.Op) { r.on(op, func(context.Context) error { return errEngine }) }

func (r *rig) delay(op fake.Op, d time.Duration) {
	r.on(op, func(ctx context.Context) error { return syncx.Sleep(ctx, d) })
}

func (r *rig) resetEngine() { r.locked(func() { r.before = nil }) }

func (r *rig) count(op fake.Op) (n int) {
	r.locked(func() { n = r.calls[op] })
	return n
}

func (r *rig) exits(command string, code int) { r.locked(func() { r.exitCodes[command] = code }) }

func (r *rig) ran() (commands string) {
	r.locked(func() { commands = strings.Join(r.commands, " ") })
	return commands
}

func (r *rig) made() []string {
	names, _ := r.engine.Made(context.Background(), installation) // none while the engine is unreachable
	return names
}

func (r *rig) exists(container string) bool { return slices.Contains(r.made(), container) }

// connect opens the database beside the manager. The caller closes it.
func (r *rig) connect() *sql.DB {
	db, err := sql.Open("sqlite", "file:"+filepath.Join(r.local.Dir, "dormouse.db")+"?_pragma=busy_timeout(10000)")
	r.ok(err)
	return db
}

func (r *rig) sql(statements string) {
	r.Helper()
	db := r.connect()
	defer db.Close()
	_, err := db.Exec(statements)
	r.ok(err)
}

func (r *rig) number(query string) (n int) {
	r.Helper()
	db := r.connect()
	defer db.Close()
	r.ok(db.QueryRow(query).Scan(&n))
	return n
}

func key(tenant string) store.Key { return store.Key{Pool: poolID, Tenant: tenant} }

func (r *rig) tryClaim(tenant string) error { return errOf(r.m.Claim(r.Context(), tenant, "")) }

func (r *rig) tryRelease(tenant string) error {
	return errOf(r.m.Release(r.Context(), tenant, "", true))
}

// claim claims for the tenant, and returns its container.
func (r *rig) claim(tenant string) string {
	r.Helper()
	status, err := r.m.Claim(r.Context(), tenant, "")
	r.ok(err)
	equal(r, "state after a claim", status.State, Claimed)
	return status.Container
}

// claimWithNote claims, and writes the note that [rig.hasNote] looks for.
func (r *rig) claimWithNote(tenant string) string {
	r.Helper()
	container := r.claim(tenant)
	r.ok(write(r.Context(), r.m, tenant, "note"))
	return container
}

func write(ctx context.Context, m *Manager, tenant, name string) error {
	return m.WithFiles(ctx, tenant, poolID, func(_ context.Context, files state.Files) error {
		return errOf(files.Write(name, strings.NewReader(tenant)))
	})
}

// hasNote claims, checks the note that [rig.claimWithNote] wrote, and returns the tenant's container.
func (r *rig) hasNote(tenant string) string {
	r.Helper()
	container := r.claim(tenant)
	equal(r, "the note", r.read(container, "note"), tenant)
	return container
}

func (r *rig) path(container, name string) string {
	return filepath.Join(r.local.VolumeDir(container, config.StateVolume), name)
}

func (r *rig) read(container, name string) string {
	data, _ := os.ReadFile(r.path(container, name)) // a missing file reads as empty
	return string(data)
}

func (r *rig) exec(tenant string) error {
	return errOf(r.m.Exec(r.Context(), tenant, "", []string{"work"}, time.Hour))
}

func (r *rig) status(tenant string) Status {
	r.Helper()
	status, err := r.m.Status(r.Context(), tenant, poolID)
	r.ok(err)
	return status
}

func (r *rig) is(tenant string, want State) {
	r.Helper()
	equal(r, "the state of "+tenant, r.status(tenant).State, want)
}

func (r *rig) app(tenant string) *app {
	s, _ := r.m.slots.get(key(tenant))
	return s.app
}

func (r *rig) pool() PoolView { return r.m.View().Pools[0] }

// hasCounts compares the pool's counts, written like "claimed:1 warm:2", and the engine's with them.
func (r *rig) hasCounts(want string) {
	r.Helper()
	equal(r, "the pool", fmt.Sprint(r.pool().Counts), "map["+want+"]")
	equal(r, "containers on the engine", len(r.made()), len(r.m.View().Containers))
}

func (r *rig) ok(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

func (r *rig) refused(err, want error) {
	r.Helper()
	if !errors.Is(err, want) {
		r.Fatalf("got the error %v, want %v", err, want)
	}
}

func (r *rig) expired(err error, code string) {
	r.Helper()
	if expiry, ok := errors.AsType[*ExpiredError](err); !ok || expiry.Code != code || expiry.Elapsed < expiry.Limit {
		r.Fatalf("got the error %v, want %s", err, code)
	}
}

func equal[T comparable](r *rig, what string, got, want T) {
	r.Helper()
	if got != want {
		r.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

func errOf[T any](_ T, err error) error { return err }

// pass advances the clock of a bubble, and waits until the work that fell due is done.
func pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

// begin runs f in the background of a bubble, until it has to wait.
func begin(f func() error) <-chan error {
	done := make(chan error, 1)
	go func() { done <- f() }()
	pass(instant)
	return done
}
