package cache

import (
	"context"
	"errors"
	"io/fs"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"dormouse/config"
	"dormouse/internal/state/disk"
	"dormouse/internal/store"
	"dormouse/internal/testenv"
	"dormouse/watcher"
)

func key(tenant string) store.Key { return store.Key{Pool: "notes", Tenant: tenant} }

func same[T any](t *testing.T, what string, got, want T) {
	t.Helper()
	if diff := cmp.Diff(want, got, cmpopts.EquateEmpty()); diff != "" {
		t.Errorf("%s (-want +got):\n%s", what, diff)
	}
}

// budget has the default watermarks, and no minimum age.
func budget(maxBytes, reserve int64) config.Capacity {
	return config.Capacity{MaxBytes: maxBytes, ReserveBytes: reserve, ReserveSet: true, HighWatermark: 0.9, LowWatermark: 0.8}
}

// fakeDisk is a Copies and its filesystem, in memory. A copy's directory is its tenant's id and its place.
type fakeDisk struct {
	mu     sync.Mutex
	copies map[string]*fakeCopy
	// others is taken by files that are not the cache's.
	total, others int64
	// unfreed has been deleted, and shows as free after syncFreeSpace if late, or never if leaky.
	unfreed        int64
	late, leaky    bool
	spaceErr       error
	evicted        []string
	walks, locates int
	// The hooks run unlocked: in a walk, and in an eviction before and after the deleting.
	onWalk            func(ctx context.Context)
	onEvict, onDelete func(tenant string)
}

type fakeCopy struct {
	bytes             int64
	place             string
	block             Block
	skipped           int
	walkErr, evictErr error
}

func (w *fakeDisk) change(f func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	f()
}

func (w *fakeDisk) Locate(key store.Key) (string, Block) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.locates++
	if c := w.copies[key.Tenant]; c != nil {
		return key.Tenant + "/" + c.place, c.block
	}
	return "", ""
}

func (w *fakeDisk) Evict(_ context.Context, key store.Key) (block Block, err error) {
	if w.onEvict != nil {
		w.onEvict(key.Tenant)
	}
	w.change(func() {
		c := w.copies[key.Tenant]
		if block, err = c.block, c.evictErr; block == "" && err == nil {
			delete(w.copies, key.Tenant)
			w.evicted = append(w.evicted, key.Tenant)
			if w.late || w.leaky {
				w.unfreed += c.bytes
			}
		}
	})
	if w.onDelete != nil {
		w.onDelete(key.Tenant)
	}
	return block, err
}

func (w *fakeDisk) space() (total, free int64, err error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	free = w.total - w.others - w.unfreed
	for _, c := range w.copies {
		free -= c.bytes
	}
	return w.total, max(free, 0), w.spaceErr
}

func (w *fakeDisk) measure(ctx context.Context, _ *disk.Meter, dir string) (disk.Size, error) {
	if w.onWalk != nil {
		w.onWalk(ctx)
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.walks++
	tenant, place, _ := strings.Cut(dir, "/")
	if c := w.copies[tenant]; c != nil && c.place == place {
		return disk.Size{Bytes: c.bytes, Skipped: c.skipped}, c.walkErr
	}
	return disk.Size{}, fs.ErrNotExist
}

func (*fakeDisk) sharesExtents() bool { return false }

func (w *fakeDisk) syncFreeSpace() {
	w.change(func() {
		if w.late {
			w.unfreed = 0
		}
	})
}

// rig is a cache over a fakeDisk of 10,000 bytes.
type rig struct {
	*Cache
	*fakeDisk
	t *testing.T
	// ctx never ends: that of a test outside the bubble cannot be waited on inside.
	ctx     context.Context
	options Options
	events  []watcher.Event
	logged  strings.Builder
}

func openStore(t *testing.T) *store.Store {
	t.Helper()
	s, err := store.Open(t.Context(), t.TempDir(), slog.New(slog.DiscardHandler))
	testenv.Check(t, err)
	t.Cleanup(func() { s.Close() })
	return s
}

// inRig runs a test in fake time.
func inRig(t *testing.T, capacity config.Capacity, test func(r *rig)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, openStore(t), capacity)
		defer func() { r.Close() }()
		test(r)
	})
}

func newRig(t *testing.T, s *store.Store, capacity config.Capacity) *rig {
	t.Helper()
	r := &rig{t: t, ctx: context.WithoutCancel(t.Context()), fakeDisk: &fakeDisk{total: 10_000, copies: map[string]*fakeCopy{}}}
	r.options = Options{
		Dir: t.TempDir(), Store: s, Copies: r.fakeDisk, Capacity: capacity, Log: slog.New(slog.NewTextHandler(&r.logged, nil)),
		Notify: func(e watcher.Event) { r.change(func() { r.events = append(r.events, e) }) },
	}
	r.open()
	return r
}

func (r *rig) open() {
	var err error
	r.Cache, err = New(r.ctx, r.options)
	testenv.Check(r.t, err)
	r.fs = r.fakeDisk
	var keys []store.Key
	for tenant := range maps.Keys(r.fakeDisk.copies) {
		keys = append(keys, key(tenant))
	}
	r.Adopt(keys)
}

// start runs the cache until the test calls stop.
func (r *rig) start() (stop func()) {
	ctx, cancel := context.WithCancel(r.ctx)
	var running sync.WaitGroup
	running.Go(func() { r.Run(ctx) })
	synctest.Wait()
	return func() { cancel(); running.Wait() }
}

func (*rig) pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

// put adds a local copy, a second before the next.
func (r *rig) put(tenant string, bytes int64, block Block) *fakeCopy {
	c := &fakeCopy{bytes: bytes, block: block}
	r.change(func() { r.fakeDisk.copies[tenant] = c })
	r.Changed(key(tenant))
	time.Sleep(time.Second)
	return c
}

// fill puts one copy of that size for each letter.
func (r *rig) fill(tenants string, bytes int64) {
	for tenant := range strings.SplitSeq(tenants, "") {
		r.put(tenant, bytes, "")
	}
}

func (r *rig) checkNow()      { r.Check(r.ctx, AfterSnapshot) }
func (r *rig) status() Status { return r.Status(r.ctx) }

func (r *rig) wantEvicted(tenants string) {
	r.t.Helper()
	r.change(func() { same(r.t, "evicted", strings.Join(r.evicted, ""), tenants) })
}

func (r *rig) eventsOf(kind watcher.EventType) (events []watcher.Event) {
	r.change(func() {
		events = slices.DeleteFunc(slices.Clone(r.events), func(e watcher.Event) bool { return e.Type != kind })
	})
	return events
}

func (r *rig) admit(bytes int64) (done func()) {
	r.t.Helper()
	done, err := r.Admit(r.ctx, key("new"), bytes)
	testenv.Check(r.t, err)
	return done
}

func refusalOf(t *testing.T, c *Cache, bytes int64) *Error {
	t.Helper()
	_, err := c.Admit(t.Context(), key("new"), bytes)
	refusal, ok := errors.AsType[*Error](err)
	if !ok {
		t.Fatalf("got %v, want a refusal", err)
	}
	return refusal
}
