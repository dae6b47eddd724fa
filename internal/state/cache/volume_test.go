package cache

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"dormouse/config"
	"dormouse/internal/state/disk"
	"dormouse/internal/store"
	"dormouse/internal/testenv"
	"dormouse/watcher"
)

// dirCopies holds copies on a real filesystem, in a directory for each tenant.
type dirCopies string

func (s dirCopies) Locate(key store.Key) (string, Block) {
	dir := filepath.Join(string(s), key.Tenant)
	if _, err := os.Lstat(dir); err != nil {
		return "", ""
	}
	return dir, ""
}

func (s dirCopies) Evict(_ context.Context, key store.Key) (Block, error) {
	return "", disk.RemoveAll(filepath.Join(string(s), key.Tenant))
}

func cacheOn(t *testing.T, dir string, s *store.Store, capacity config.Capacity) *Cache {
	t.Helper()
	c, err := New(t.Context(), Options{Dir: dir, Store: s, Copies: dirCopies(dir), Capacity: capacity, Notify: func(watcher.Event) {}, Log: slog.New(slog.DiscardHandler)})
	testenv.Check(t, err)
	t.Cleanup(c.Close)
	return c
}

// write syncs, so that free space shows it.
func write(path string, bytes int64) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return err
	}
	f, err := os.Create(path)
	if err != nil {
		return err
	}
	data := make([]byte, bytes)
	rand.Read(data)
	_, err = f.Write(data)
	return errors.Join(err, f.Sync(), f.Close())
}

func addCopy(t *testing.T, c *Cache, dir, tenant string, bytes int64) {
	t.Helper()
	testenv.Check(t, write(filepath.Join(dir, tenant, "file"), bytes))
	c.Changed(key(tenant))
}

func onEach(t *testing.T, kinds []string, test func(t *testing.T, dir string)) {
	t.Helper()
	for _, kind := range kinds {
		t.Run(kind, func(t *testing.T) {
			switch kind {
			case "tmpfs":
				test(t, testenv.Tmpfs(t, 32*mib))
			case "btrfs":
				test(t, testenv.Btrfs(t, 64*mib))
			case "xfs":
				test(t, testenv.XFS(t))
			case "overlay":
				test(t, testenv.Overlay(t))
			}
		})
	}
}

func TestEachErrorOnARealFilesystem(t *testing.T) {
	onEach(t, []string{"tmpfs", "btrfs", "overlay"}, func(t *testing.T, dir string) {
		t.Helper()
		c := cacheOn(t, dir, openStore(t), budget(10*mib, 0))
		refused := func(bytes int64, code Code, reason Reason) {
			t.Helper()
			if err := refusalOf(t, c, bytes); err.Code != code || err.Reason != reason {
				t.Errorf("got %s, %s (%v), want %s, %s", err.Code, err.Reason, err, code, reason)
			}
		}
		addCopy(t, c, dir, "a", 6*mib)
		testenv.Check(t, c.Pin(t.Context(), key("a"), true, time.Time{}))
		refused(5*mib, FullUnreclaimable, AboveHighWatermark)
		refused(12*mib, LimitTooSmall, "")

		testenv.Check(t, write(dir+"/not-a-directory", 0))
		c.Changed(key("not-a-directory"))
		refused(0, EnforcementUnavailable, "")
		c.Forget(key("not-a-directory"))

		err := c.ExplainFullDisk(write(dir+"/flood", 64*mib), PrepareStep)
		if full, ok := errors.AsType[*Error](err); !ok || full.Phase != PrepareStep || !errors.Is(err, syscall.ENOSPC) {
			t.Errorf("a full disk gave %v", err)
		}
		c.SetCapacity(budget(10*mib, 16*mib))
		refused(0, FullUnreclaimable, BelowReserve)
		same(t, "room", c.FitsTemporarily(16*mib), false)
	})
}

func TestReserveComesBackWithNoNeedlessEviction(t *testing.T) {
	onEach(t, []string{"tmpfs", "btrfs", "xfs", "overlay"}, func(t *testing.T, dir string) {
		t.Helper()
		c := cacheOn(t, dir, openStore(t), budget(0, 0))
		testenv.Check(t, write(dir+"/not-the-cache's", 8*mib))
		for i := range 5 {
			addCopy(t, c, dir, fmt.Sprint(i), 2*mib)
		}
		disk.SyncFreeSpace(dir)
		c.SetCapacity(budget(0, c.Status(t.Context()).FreeBytes+3*mib))
		c.Check(t.Context(), BeforeSnapshot)
		c.Check(t.Context(), AfterSnapshot)
		if s := c.Status(t.Context()); s.Entries != 3 || s.FreeBytes < s.ReserveBytes {
			t.Errorf("got %+v after %+v", s, s.LastEviction)
		}
	})
}

func TestRestoresInQuickSuccessionLeaveTheReserveOnBtrfs(t *testing.T) {
	dir := testenv.Btrfs(t, 64*mib)
	_, free, err := disk.Space(dir)
	testenv.Check(t, err)
	c := cacheOn(t, dir, openStore(t), budget(0, 0))
	testenv.Check(t, write(dir+"/not-the-cache's", 16*mib))
	disk.SyncFreeSpace(dir)
	c.SetCapacity(budget(0, free-26*mib))
	for _, tenant := range []string{"a", "b", "c"} {
		done, err := c.Admit(t.Context(), key(tenant), 4*mib)
		testenv.Check(t, err)
		addCopy(t, c, dir, tenant, 4*mib)
		done()
	}
	same(t, "evictions", c.Status(t.Context()).Evictions, 1)
}

func TestClonesCountOnceAndFreeNothingUntilTheLastGoes(t *testing.T) {
	onEach(t, []string{"btrfs", "xfs"}, func(t *testing.T, dir string) {
		t.Helper()
		c := cacheOn(t, dir, openStore(t), budget(10*mib, 0))
		usage := func() int64 {
			c.Check(t.Context(), AfterSnapshot)
			return c.Status(t.Context()).UsageBytes / mib
		}
		addCopy(t, c, dir, "a", 4*mib)
		same(t, "usage", usage(), 4)
		for _, twin := range []string{"b", "c"} {
			testenv.Run(t, "cp", "-r", "--reflink=always", dir+"/a", dir+"/"+twin)
			c.Changed(key(twin))
		}
		same(t, "usage with clones", usage(), 4)
		same(t, "evictions", c.Status(t.Context()).Evictions, 0)

		addCopy(t, c, dir, "d", 6*mib)
		same(t, "usage under pressure", usage(), 6)
		same(t, "evictions", c.Status(t.Context()).Evictions, 3)
	})
}

func TestTinyDiskServesWithTheDefaults(t *testing.T) {
	dir, capacity := testenv.Tmpfs(t, 16*mib), config.DefaultServer().Cache
	capacity.MinStateAge = 0
	c := cacheOn(t, dir, openStore(t), capacity)
	for i := range 20 {
		done, err := c.Admit(t.Context(), key(fmt.Sprint(i)), 3*mib)
		testenv.Check(t, err)
		addCopy(t, c, dir, fmt.Sprint(i), 3*mib)
		done()
	}
	if s := c.Status(t.Context()); s.Entries < 3 || s.FreeBytes < s.ReserveBytes || s.ReserveBytes < mib {
		t.Errorf("got %+v", s)
	}
}

func TestEvictionWorksWhenNeitherLockNorRowCanBeWritten(t *testing.T) {
	dir := testenv.Tmpfs(t, 16*mib)
	s, err := store.Open(t.Context(), dir, slog.New(slog.DiscardHandler))
	testenv.Check(t, err)
	t.Cleanup(func() { s.Close() })
	testenv.Run(t, "mount", "-o", "remount,nr_inodes=32", dir)
	_ = write(dir+"/a/file", 16*mib) // as much as fits
	for i := 0; write(fmt.Sprint(dir, "/a/", i), 0) == nil; {
		i++
	}
	c := cacheOn(t, dir, s, budget(0, mib))
	c.Adopt([]store.Key{key("a")})
	if full, ok := errors.AsType[*Error](c.Pin(t.Context(), key("b"), true, time.Time{})); !ok || full.Phase != MetadataCommit {
		t.Errorf("a pin gave %v", full)
	}
	c.Check(t.Context(), DiskFull)
	same(t, "evictions", c.Status(t.Context()).Evictions, 1)
	testenv.Check(t, c.flush(t.Context()))
}
