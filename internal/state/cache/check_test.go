package cache

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"dormouse/internal/event"
	"dormouse/internal/testenv"
)

func TestWhatIsEvicted(t *testing.T) {
	pin := func(r *rig, pinned bool, until time.Time) {
		testenv.Check(r.t, r.Pin(r.ctx, key("a"), pinned, until))
	}
	// Each begins with ten copies of 100 bytes, a to j, which is the whole maximum.
	for name, tt := range map[string]struct {
		arrange func(r *rig)
		want    string
	}{
		"the oldest, down to the low watermark": {func(*rig) {}, "ab"},
		"nothing at the high watermark":         {func(r *rig) { r.put("j", 0, "") }, ""},
		"a use moves a copy back":               {func(r *rig) { r.Used(key("a")) }, "bc"},
		"not one in use":                        {func(r *rig) { r.fakeDisk.copies["a"].block = InUse }, "bc"},
		"not one in transfer":                   {func(r *rig) { r.fakeDisk.copies["a"].block = InTransfer }, "bc"},
		"not an unsynced one":                   {func(r *rig) { r.fakeDisk.copies["a"].block = Unsynced }, "bc"},
		"not a pinned one":                      {func(r *rig) { pin(r, true, time.Time{}) }, "bc"},
		"not a retained one":                    {func(r *rig) { pin(r, false, time.Now().Add(time.Hour)) }, "bc"},
		"one whose retention is over":           {func(r *rig) { pin(r, false, time.Now()) }, "ab"},
		"not a young one":                       {func(r *rig) { r.capacity.MinStateAge = 10 * time.Second }, "a"},
		"the next, if one cannot be deleted":    {func(r *rig) { r.fakeDisk.copies["a"].evictErr = syscall.EIO }, "bc"},
		"others, if one cannot be measured":     {func(r *rig) { r.put("k", 1, "").walkErr = syscall.EIO }, "ab"},
		"fewer, if one has gone by itself":      {func(r *rig) { r.status(); delete(r.fakeDisk.copies, "a") }, "b"},
		"until the reserve is back":             {func(r *rig) { r.SetCapacity(budget(0, 1000)); r.others = 8250 }, "abc"},
		"for the reserve, to the low watermark": {func(r *rig) { r.SetCapacity(budget(1120, 1000)); r.others = 8001 }, "ab"},
		"no more if room comes back late":       {func(r *rig) { r.SetCapacity(budget(0, 1000)); r.others, r.late = 8250, true }, "abc"},
		"not all if room never comes back":      {func(r *rig) { r.SetCapacity(budget(0, 1000)); r.others, r.leaky = 8050, true }, "abc"},
		"the larger of two as old": {func(r *rig) {
			r.fakeDisk.copies["j"].bytes = 150
			for tenant := range r.fakeDisk.copies {
				r.Changed(key(tenant))
			}
		}, "ja"},
		"not one that is claimed at the last moment": {func(r *rig) {
			r.onEvict = func(string) { r.fakeDisk.copies["a"].block = InUse }
		}, "bc"},
		"not one that is used while the run goes on": {func(r *rig) {
			r.onEvict = func(string) { r.Changed(key("b")) }
		}, "ac"},
	} {
		t.Run(name, func(t *testing.T) {
			inRig(t, budget(1000, 0), func(r *rig) {
				r.fill("abcdefghij", 100)
				tt.arrange(r)
				r.checkNow()
				r.wantEvicted(tt.want)
			})
		})
	}
}

func TestNothingIsWalkedOrLocatedWhenNothingIsDue(t *testing.T) {
	inRig(t, budget(1000, 0), func(r *rig) {
		r.fill("abc", 100)
		r.checkNow()
		r.walks, r.locates = 0, 0
		r.Used(key("a"))
		r.checkNow()
		r.admit(100)()
		same(t, "walks and locates", r.walks+r.locates, 0)
		r.Changed(key("b"))
		r.checkNow()
		same(t, "walks", r.walks, 1)
	})
}

func TestEventsDescribeARun(t *testing.T) {
	inRig(t, budget(1000, 0), func(r *rig) {
		r.put("a", 500, Unsynced)
		r.put("b", 450, "")
		r.checkNow()
		var got []string
		for _, e := range r.events {
			got = append(got, fmt.Sprint(e.Type, " ", e.Service))
		}
		a, b := key("a").String(), key("b").String()
		same(t, "events", got, []string{"cache_check cache", "cache_evict_candidate " + a, "cache_evict_candidate " + b, "cache_evict_result " + b, "cache_evict_summary cache"})
		same(t, "result", r.events[3].Figures, map[string]int64{"estimated_bytes": 450, "usage_before_bytes": 950, "usage_after_bytes": 500})
		s := r.status()
		same(t, "totals", []int64{s.UsageBytes, s.Evictions, s.EvictedBytes, s.BlockedBytes[Unsynced]}, []int64{500, 1, 450, 500})
		same(t, "summary", s.LastEviction.Message, "usage is above the high watermark: evicted 1 of the local copies, from 950 B of usage to 500 B")
	})
}

func TestRunsThatEvictNothingAreReportedOnce(t *testing.T) {
	inRig(t, budget(1000, 0), func(r *rig) {
		for i := range 2 * maxCandidates {
			r.put(fmt.Sprint(i), 10, Unsynced)
		}
		for range 3 {
			r.checkNow()
		}
		same(t, "checks", len(r.eventsOf(event.CacheCheck)), 3)
		same(t, "candidates", len(r.eventsOf(event.EvictCandidate)), maxCandidates)
		same(t, "summaries", len(r.eventsOf(event.EvictSummary)), 1)

		r.fakeDisk.copies["7"].block = ""
		r.checkNow()
		r.wantEvicted("7")
		same(t, "summaries", len(r.eventsOf(event.EvictSummary)), 2)
	})
}

func TestDryRunExplainsWhatARunThenDoes(t *testing.T) {
	inRig(t, budget(1000, 0), func(r *rig) {
		r.put("a", 300, InUse)
		r.fill("bc", 300)
		r.status()
		r.fakeDisk.copies["c"].bytes = 350 // unannounced
		dry, err := r.Cache.Evict(r.ctx, true)
		testenv.Check(t, err)
		var got []string
		for _, c := range dry.Choices {
			got = append(got, fmt.Sprintf("%s %s: %s", c.Action, c.Tenant, c.Explanation))
		}
		same(t, "choices", got, []string{
			"keep a: it is in use by a container",
			"evict b: it is the least recently used that may go, idle for 2s, and usage is above the high watermark",
			"keep c: it could go, but older copies make enough room",
		})
		r.wantEvicted("")
		same(t, "last run", r.status().LastEviction, nil)
		same(t, "results", len(r.eventsOf(event.EvictResult)), 0)

		wet, err := r.Cache.Evict(r.ctx, false)
		testenv.Check(t, err)
		same(t, "choices", wet.Choices, dry.Choices)
		r.wantEvicted("b")
	})
}

func TestRunWaitsForAnotherProcessButNotForEver(t *testing.T) {
	inRig(t, budget(1000, 0), func(r *rig) {
		r.fill("ab", 500)
		other, err := os.Open(filepath.Join(r.options.Dir, ".evict.lock"))
		testenv.Check(t, err)
		testenv.Check(t, syscall.Flock(int(other.Fd()), syscall.LOCK_EX))
		r.checkNow()
		same(t, "code", refusalOf(r.t, r.Cache, 0).Code, EnforcementUnavailable)
		r.wantEvicted("")

		time.AfterFunc(lockTimeout/2, func() { other.Close() })
		r.admit(0)()
		r.wantEvicted("a")
	})
}

func TestSlowEvictionsAreLeftToTheBackground(t *testing.T) {
	inRig(t, budget(1000, 0), func(r *rig) {
		defer r.start()()
		r.onEvict = func(string) { time.Sleep(2 * foregroundTimeout) }
		r.fill("abcdefghijklmnopqrst", 50)
		r.admit(0)()
		r.wantEvicted("ab")
		r.pass(5 * foregroundTimeout)
		r.wantEvicted("abcd")
	})
}

func TestRunChecksAtStartOnTheMinuteAndOnRequest(t *testing.T) {
	inRig(t, budget(1000, 0), func(r *rig) {
		r.fill("abcde", 100)
		live := r.put("live", 410, InUse)
		defer r.start()()
		r.wantEvicted("ab")

		r.change(func() { live.bytes = 610 })
		r.pass(checkInterval)
		r.wantEvicted("abcd")

		r.SetCapacity(budget(780, 0))
		r.pass(0)
		r.wantEvicted("abcde")

		_ = r.ExplainFullDisk(errors.Join(syscall.ENOSPC), Snapshot)
		r.pass(0)
		same(t, "checks", len(r.eventsOf(event.CacheCheck)), 4)
	})
}
