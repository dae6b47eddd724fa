package state

import (
	"archive/tar"
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"pgregory.net/rapid"

	"dormouse/config"
	"dormouse/internal/state/sink"
	"dormouse/internal/state/snapshot"
	"dormouse/internal/store"
	"dormouse/internal/testenv/objects"
	"dormouse/watcher"
)

const (
	pool = "notes"
	// instant is long enough for the timers that fire at once.
	instant = 100 * time.Millisecond
)

var errUnreachable = fmt.Errorf("%w: connection refused", sink.ErrUnavailable)

// bucket is a sink that can also act on a swap and lose the response.
type bucket struct {
	objects.Memory
	dropsResponses atomic.Bool
}

func (b *bucket) Swap(ctx context.Context, key string, expected sink.Version, data []byte) (sink.Version, error) {
	version, err := b.Memory.Swap(ctx, key, expected, data)
	if err == nil && b.dropsResponses.Load() {
		return "", errUnreachable
	}
	return version, err
}

func (b *bucket) makeUnreachable() { b.SetFault(func(string, string) error { return errUnreachable }) }

func (b *bucket) clearFailures() {
	b.SetFault(nil)
	b.dropsResponses.Store(false)
}

// keysWith returns the keys that have part in them.
func (b *bucket) keysWith(part string) (keys []string) {
	for _, key := range b.Keys() {
		if strings.Contains(key, part) {
			keys = append(keys, key)
		}
	}
	return keys
}

// idleApp is an App that writes nothing, and counts the calls of Touch.
type idleApp struct {
	touches atomic.Int64
	stable  atomic.Bool
}

func (*idleApp) Freeze(_ context.Context, still func() error) (time.Duration, error) {
	return time.Millisecond, still()
}

func (a *idleApp) Stable() bool { return a.stable.Load() }

func (a *idleApp) Touch() { a.touches.Add(1) }

// installation is a Manager with one pool. It stands in for the manager of tenants,
// and has a real disk and database.
type installation struct {
	*Manager
	t *testing.T
	// tb is t, or the rapid.T of a property test.
	tb       rapid.TB
	options  Options
	bucket   *bucket
	settings config.Sync
	app      idleApp
	// containers has the id of each claimed tenant's container.
	containers map[string]string

	eventsMu sync.Mutex
	events   map[watcher.EventType]int
}

// newInstallation returns an installation that has yet to be started.
func newInstallation(t *testing.T, tb rapid.TB, dir string, db *store.Store, b *bucket) *installation {
	t.Helper()
	s := &installation{t: t, tb: tb, bucket: b, settings: config.DefaultSync(), containers: map[string]string{}, events: map[watcher.EventType]int{}}
	s.options = Options{
		Local: Local{dir}, Store: db, Installation: rand.Text(), Log: slog.New(slog.DiscardHandler),
		Capacity: config.Capacity{ReserveSet: true, HighWatermark: 0.9, LowWatermark: 0.8},
		OpenSink: func(config.Sink) sink.Sink { return s.bucket },
		Notify: func(e watcher.Event) {
			s.eventsMu.Lock()
			defer s.eventsMu.Unlock()
			s.events[e.Type]++
		},
	}
	return s
}

func openStore(t *testing.T) *store.Store {
	t.Helper()
	db, err := store.Open(t.Context(), t.TempDir(), slog.New(slog.DiscardHandler))
	check(t, err)
	t.Cleanup(func() { check(t, db.Close()) })
	return db
}

func startInstallation(t *testing.T, b *bucket) *installation {
	t.Helper()
	s := newInstallation(t, t, t.TempDir(), openStore(t), b)
	s.start()
	t.Cleanup(func() { s.Close() })
	return s
}

// bubble runs a test on a fake clock, beside others.
func bubble(t *testing.T, test func(*installation)) {
	t.Helper()
	t.Parallel()
	synctest.Test(t, func(t *testing.T) { test(startInstallation(t, &bucket{})) })
}

// advance moves the fake clock on, and waits until all goroutines are blocked.
func advance(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

func key(tenant string) store.Key { return store.Key{Pool: pool, Tenant: tenant} }

func ownerOf(tenant string) Owner { return Owner{Pool: pool, Tenant: tenant} }

func errOf[T any](_ T, err error) error { return err }

func (s *installation) ok(err error) {
	s.tb.Helper()
	if err != nil {
		s.tb.Fatal(err)
	}
}

func (s *installation) wantError(err, want error) {
	s.tb.Helper()
	if !errors.Is(err, want) {
		s.tb.Fatalf("got the error %v, want %v", err, want)
	}
}

func (s *installation) start() {
	var err error
	s.Manager, err = Start(context.Background(), s.options)
	s.ok(err)
	s.change(func(*config.Sync) {})
	for tenant, id := range s.containers {
		s.Adopt(key(tenant), id, &s.app)
	}
}

// restart closes the Manager, and starts a new one after the time down.
func (s *installation) restart(down time.Duration) {
	s.Close()
	advance(down)
	s.start()
}

func (s *installation) change(edit func(*config.Sync)) {
	edit(&s.settings)
	s.SetWorkloads([]*config.Workload{{ID: pool, Sync: s.settings}})
}

func (s *installation) tryClaim(tenant string) error {
	prepared, err := s.Prepare(s.ctx(), key(tenant))
	if err != nil {
		return err
	}
	defer prepared.Close()
	s.ok(errOf(s.Store.AddTenants(s.ctx(), []store.Key{key(tenant)})))
	id, volumes := rand.Text(), []config.Volume{{Name: config.StateVolume}}
	s.ok(errOf(s.Local.MakeVolumes(id, volumes)))
	s.containers[tenant] = id
	if err = prepared.MoveIn(s.ctx(), id, ownerOf(tenant), volumes, &s.app); err != nil {
		s.release(tenant)
	}
	return err
}

// claim has the tenant write files, given as put takes them, and returns its state directory.
func (s *installation) claim(tenant string, files ...string) string {
	s.tb.Helper()
	s.ok(s.tryClaim(tenant))
	return put(s.t, s.dir(tenant), files...)
}

// dir is where the tenant's files should be.
func (s *installation) dir(tenant string) string {
	if id := s.containers[tenant]; id != "" {
		return s.Local.VolumeDir(id, config.StateVolume)
	}
	return s.Local.cacheDir(key(tenant)).stateDir()
}

// release ends a claim, and does not wait for its snapshot.
func (s *installation) release(tenant string) {
	s.tb.Helper()
	s.EndRun(key(tenant), Ended)
	s.moveOut(tenant)
}

// crash is release for an app that has died.
func (s *installation) crash(tenant string) {
	s.tb.Helper()
	s.EndRun(key(tenant), FailedEarly)
	s.moveOut(tenant)
}

func (s *installation) moveOut(tenant string) {
	s.tb.Helper()
	id := s.containers[tenant]
	s.ok(s.MoveOut(s.ctx(), id, ownerOf(tenant)))
	s.ok(s.Local.Discard(id))
	delete(s.containers, tenant)
}

func (s *installation) trySync(tenant string) error {
	return errOf(s.Sync(s.ctx(), key(tenant), OnRequest))
}

func (s *installation) sync(tenant string) {
	s.tb.Helper()
	s.ok(s.trySync(tenant))
}

// claimAndRelease is a claim, some writes, and a release that waits for its snapshot.
func (s *installation) claimAndRelease(tenant string, files ...string) snapshot.ID {
	s.tb.Helper()
	s.claim(tenant, files...)
	s.release(tenant)
	result, err := s.Sync(s.ctx(), key(tenant), OnRelease)
	s.ok(err)
	return result.Snapshot
}

// evictAll has the cache evict all that it may.
func (s *installation) evictAll() {
	s.tb.Helper()
	advance(instant)
	none := s.options.Capacity
	none.MaxBytes = 1
	s.Cache.SetCapacity(none)
	s.ok(errOf(s.Cache.Evict(s.ctx(), false)))
	advance(instant)
	s.Cache.SetCapacity(s.options.Capacity)
}

func (s *installation) isLocal(tenant string) bool { return mayExist(s.dir(tenant)) }

func (s *installation) status(tenant string) Status {
	status, err := s.Status(s.ctx(), key(tenant))
	s.ok(err)
	return status
}

// head returns the head of ann's snapshots.
func (s *installation) head() snapshot.Head {
	s.tb.Helper()
	head, err := s.History(s.ctx(), key("ann"))
	s.ok(err)
	return head
}

// reasons lists the reasons for ann's snapshots, newest first.
func (s *installation) reasons() string {
	var reasons []string
	for _, summary := range s.head().Snapshots {
		reasons = append(reasons, summary.Reason)
	}
	return strings.Join(reasons, " ")
}

func (s *installation) count(kind watcher.EventType) int {
	s.eventsMu.Lock()
	defer s.eventsMu.Unlock()
	return s.events[kind]
}

// export returns the files of a snapshot of ann's as put takes them.
func (s *installation) export(id snapshot.ID) string {
	s.tb.Helper()
	var stream bytes.Buffer
	s.ok(s.Export(s.ctx(), key("ann"), id, func(snapshot.Summary) io.Writer { return &stream }))
	var files []string
	for archive := tar.NewReader(&stream); ; {
		h, err := archive.Next()
		if errors.Is(err, io.EOF) {
			return strings.Join(files, " ")
		}
		s.ok(err)
		if h.Typeflag == tar.TypeReg {
			content, err := io.ReadAll(archive)
			s.ok(err)
			files = append(files, h.Name+"="+string(content))
		}
	}
}

// filesInSink returns the files of the current snapshot, without the Manager's help.
func (s *installation) filesInSink(tenant string) string {
	s.tb.Helper()
	repo := snapshot.Repo{Sink: s.bucket, Prefix: "tenants/" + tenant + "/.dormouse/notes/", Pool: pool, Tenant: tenant}
	head, err := repo.Head(s.ctx())
	s.ok(err)
	if head.Current == "" {
		return ""
	}
	index, err := repo.LoadIndex(s.ctx(), head, head.Current)
	s.ok(err)
	dir := filepath.Join(s.Local.Dir, "inspected")
	defer os.RemoveAll(dir)
	s.ok(repo.Restore(s.ctx(), index, dir, nil))
	files, _ := describeTree(s.t, dir)
	return files
}

// archive makes a tar stream of files as put takes them, and of links: NAME->TARGET is symbolic, NAME=>TARGET hard.
func (s *installation) archive(entries ...string) *bytes.Buffer {
	var stream bytes.Buffer
	w := tar.NewWriter(&stream)
	for _, e := range entries {
		name, content, _ := strings.Cut(e, "=")
		h := &tar.Header{Name: name, Mode: 0o644, Size: int64(len(content))}
		for arrow, kind := range map[string]byte{"->": tar.TypeSymlink, "=>": tar.TypeLink} {
			if name, target, isLink := strings.Cut(e, arrow); isLink {
				h, content = &tar.Header{Typeflag: kind, Name: name, Linkname: target}, ""
			}
		}
		s.ok(w.WriteHeader(h))
		s.ok(errOf(io.WriteString(w, content)))
	}
	s.ok(w.Close())
	return &stream
}

func (s *installation) tryImport(tenant string, entries ...string) (ImportResult, error) {
	return s.Import(s.ctx(), key(tenant), s.archive(entries...), false)
}

func (s *installation) mustImport(tenant string, entries ...string) ImportResult {
	s.tb.Helper()
	result, err := s.tryImport(tenant, entries...)
	s.ok(err)
	return result
}

// putPlainFiles puts plain files under the tenant's prefix.
func (s *installation) putPlainFiles(tenant string, files ...string) {
	for _, file := range files {
		name, content, _ := strings.Cut(file, "=")
		s.ok(s.bucket.Put(s.ctx(), "tenants/"+tenant+"/"+name, strings.NewReader(content), int64(len(content))))
	}
}

// ctx returns the context that ends when the installation's Manager closes.
func (s *installation) ctx() context.Context { return s.background.Context() }
