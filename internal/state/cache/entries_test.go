package cache

import (
	"context"
	"syscall"
	"testing"
	"time"

	"dormouse/internal/store"
	"dormouse/internal/syncx"
	"dormouse/internal/testenv"
)

func (r *rig) list(after store.Key, limit int) []Entry {
	entries, err := r.Entries(r.ctx, after, limit)
	testenv.Check(r.t, err)
	return entries
}

func TestEntriesSurviveARestart(t *testing.T) {
	inRig(t, budget(1000, 0), func(r *rig) {
		began := time.Now()
		r.fill("abc", 400)
		r.Used(key("b"))
		r.checkNow()
		testenv.Check(t, r.Pin(r.ctx, key("d"), true, began.Add(time.Hour)))
		delete(r.fakeDisk.copies, "c")
		r.Forget(key("c"))
		r.Close()
		r.walks = 0
		r.open()

		now := time.Now()
		want := []Entry{
			{Tenant: "a", Pool: "notes", SizeBytes: 400, LastUsed: began, EvictedAt: now, EvictedWhy: "usage_above_high_watermark (after_snapshot)"},
			{Tenant: "b", Pool: "notes", Local: true, SizeBytes: 400, LastUsed: now, Uses: 1},
			{Tenant: "d", Pool: "notes", Pinned: true, RetainUntil: began.Add(time.Hour)},
		}
		same(t, "entries", r.list(store.Key{}, 10), want)
		same(t, "a page", r.list(key("a"), 1), want[1:2])
		same(t, "usage", r.status().UsageBytes, 400)
		same(t, "walks", r.walks, 0)
	})
}

func TestClockThatIsSetBackKeepsNoCopyYoung(t *testing.T) {
	inRig(t, budget(0, 0), func(r *rig) {
		r.fill("a", 100)
		r.Close()
		row := store.CacheEntry{Key: key("a"), Local: true, LastUsed: time.Now().AddDate(1, 0, 0)}
		testenv.Check(t, r.store.UpdateCache(r.ctx, []store.CacheEntry{row}, nil))
		r.open()
		same(t, "last use", r.list(store.Key{}, 1)[0].LastUsed, time.Now())
	})
}

func TestDiskOverrulesOldRows(t *testing.T) {
	inRig(t, budget(0, 0), func(r *rig) {
		r.fill("ab", 100)
		r.checkNow()
		r.Close()
		r.fakeDisk.copies, r.walks = map[string]*fakeCopy{"b": {bytes: 20}, "c": {bytes: 3}}, 0
		r.open()
		same(t, "walks", r.walks, 0)
		same(t, "usage", r.status().UsageBytes, 103)
		defer r.start()()
		same(t, "usage after start-up", r.status().UsageBytes, 23)
	})
}

func TestRowsAreWrittenBehind(t *testing.T) {
	inRig(t, budget(0, 0), func(r *rig) {
		defer r.start()()
		r.fill("ab", 100)
		r.pass(flushInterval)
		rows, err := r.store.CacheEntries(r.ctx)
		testenv.Check(t, err)
		same(t, "rows", len(rows), 2)
	})
}

func TestFailingDatabaseStopsNeitherEvictionNorAPin(t *testing.T) {
	inRig(t, budget(1000, 0), func(r *rig) {
		defer r.start()()
		r.store.Close()
		r.fill("abc", 400)
		if r.Pin(r.ctx, key("a"), true, time.Time{}) == nil {
			t.Error("a pin that was not recorded passed for one that was")
		}
		r.pass(checkInterval)
		r.wantEvicted("b")
		r.Cache.mu.Lock()
		defer r.Cache.mu.Unlock()
		same(t, "rows to try again", len(r.unsaved), 3)
	})
}

func TestWalkThatIsRacedLeavesNoWrongSize(t *testing.T) {
	for name, race := range map[string]func(r *rig, c *fakeCopy){
		"the files move":      func(_ *rig, c *fakeCopy) { c.place = "container" },
		"they change":         func(r *rig, c *fakeCopy) { c.bytes = 1; r.Changed(key("a")) },
		"the walk fails":      func(_ *rig, c *fakeCopy) { c.walkErr = syscall.EIO },
		"they are in neither": func(_ *rig, c *fakeCopy) { c.walkErr = syscall.ENOENT },
	} {
		t.Run(name, func(t *testing.T) {
			inRig(t, budget(0, 0), func(r *rig) {
				c := r.put("a", 100, "")
				r.onWalk = func(context.Context) { race(r, c) }
				r.checkNow()
				r.onWalk, c.bytes, c.walkErr = nil, 100, nil
				r.refreshEntries(r.ctx)
				s := r.status()
				same(t, "usage", s.UsageBytes, 100)
				same(t, "fault", s.MeasureError, "")
			})
		})
	}
}

func TestClosedDirectoryNeitherShrinksACopyNorStopsClaims(t *testing.T) {
	inRig(t, budget(1000, 0), func(r *rig) {
		r.put("a", 500, InUse)
		r.checkNow()
		r.put("a", 10, InUse).skipped = 1
		r.admit(0)()
		same(t, "usage", r.status().UsageBytes, 500)
	})
}

func TestClaimDoesNotWaitOutAHugeWalk(t *testing.T) {
	inRig(t, budget(1000, 0), func(r *rig) {
		defer r.start()()
		r.onWalk = func(ctx context.Context) { _ = syncx.Sleep(ctx, 10*foregroundTimeout) }
		r.put("a", 100, InUse)
		began := time.Now()
		r.admit(0)()
		same(t, "wait", time.Since(began), foregroundTimeout)
		r.pass(10 * foregroundTimeout)
		same(t, "usage", r.status().UsageBytes, 100)
	})
}

func TestCopyThatReturnsAsItIsEvictedIsStillCounted(t *testing.T) {
	inRig(t, budget(1000, 0), func(r *rig) {
		r.put("a", 950, "")
		r.onDelete = func(string) { r.put("a", 50, InUse) }
		r.checkNow()
		same(t, "usage", r.status().UsageBytes, 50)
	})
}
