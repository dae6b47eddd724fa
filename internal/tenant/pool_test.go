package tenant

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"
	"time"

	"dormouse/config"
	"dormouse/internal/syncx"
	"dormouse/internal/tenant/pool"
	"dormouse/internal/testenv/fake"
	"dormouse/provider"
	"dormouse/watcher"
)

func sized(minSize, maxSize int) edit {
	return func(w *config.Workload) {
		w.Pool = config.Pool{MinSize: minSize, MaxSize: maxSize, AffinityTTL: time.Hour}
	}
}

func newImage(w *config.Workload) { w.Container.Image = "notes:2" }

func TestPoolRefillsUpToItsMaxSize(t *testing.T) {
	bubble(t, sized(2, 3), func(r *rig) {
		r.hasCounts("warm:2")
		for _, step := range [][2]string{{"a", "claimed:1 warm:2"}, {"b", "claimed:2 warm:1"}, {"c", "claimed:3"}} {
			r.claim(step[0])
			pass(moment)
			r.hasCounts(step[1])
		}
	})
}

func TestPoolFollowsItsSizes(t *testing.T) {
	bubble(t, sized(3, 3), func(r *rig) {
		r.change(sized(0, 3))
		pass(moment)
		r.hasCounts("")
		r.claim("acme")
		pass(moment)
		r.hasCounts("claimed:1")
	})
}

func TestWarmContainerIsPreparedToItsDepth(t *testing.T) {
	for depth, want := range map[config.Depth]provider.State{config.Created: provider.Stopped, config.Gated: provider.Running, config.Running: provider.Running} {
		bubble(t, func(w *config.Workload) { w.Container.Warm = depth }, func(r *rig) {
			warm := r.engine.Container(r.made()[0])
			gateOpen := func() bool {
				return errOf(os.Stat(filepath.Join(r.m.pools.Tracked()[warm.ID].GateDir(), "open"))) == nil
			}
			equal(r, "state when "+string(depth), warm.State, want)
			equal(r, "gate open before the claim", gateOpen(), false)
			for _, label := range []string{"managed", "container-id", "pool-id", "workload-id", "created-at"} {
				equal(r, "has the label "+label, warm.Labels["dormouse."+label] != "", true)
			}
			equal(r, "claimed container", r.claim("acme"), warm.ID)
			equal(r, "starts", r.engine.Count(warm.ID, fake.Start), 1)
			equal(r, "gate open", gateOpen(), depth == config.Gated)
		})
	}
}

func TestPoolFallsBackToCreatedWithoutALauncher(t *testing.T) {
	bubble(t, sized(0, 3), func(r *rig) {
		refusals := 0
		r.locked(func() {
			r.image = func(b provider.Blueprint, _ *provider.Container) error {
				if b.Gate == nil {
					return nil
				}
				refusals++
				return provider.ErrNoGate
			}
		})
		r.claim("a")
		r.claim("b")
		equal(r, "depth", r.pool().Depth, config.Created)
		equal(r, "attempts with a gate", refusals, 1)
		r.ok(r.pool().Err)
	})
}

func TestFullPoolEvictsItsOldestReservation(t *testing.T) {
	bubble(t, sized(1, 2), func(r *rig) {
		r.claim("newer")
		r.claimWithNote("older")
		r.ok(r.tryRelease("older"))
		pass(moment)
		r.ok(r.tryRelease("newer"))
		pass(moment)
		r.hasCounts("reserved:2") // a mere refill evicts nothing
		r.claim("acme")
		r.is("older", Released)
		r.is("newer", Reserved)
		r.hasNote("older")
	})
}

func TestFullPoolWaitsBrieflyAndThenRefuses(t *testing.T) {
	bubble(t, sized(1, 1), func(r *rig) {
		r.claim("a")
		began := time.Now()
		r.refused(r.tryClaim("b"), ErrPoolFull)
		equal(r, "wait", time.Since(began).Truncate(time.Second), pool.FullWait)

		waiting := begin(func() error { return r.tryClaim("b") })
		r.ok(r.tryRelease("a"))
		r.ok(<-waiting)
	})
}

func TestContainerThatCannotBeRemovedCountsTowardsMaxSize(t *testing.T) {
	bubble(t, sized(0, 2), func(r *rig) {
		r.claim("a")
		r.ok(r.tryRelease("a"))
		pass(moment)
		stuck := r.status("a").Container
		r.claim("b")
		r.ok(r.tryRelease("b"))
		r.locked(func() {
			r.before = func(_ context.Context, op fake.Op, name string) error {
				if op == fake.Stop && name == stuck {
					return errEngine
				}
				return nil
			}
		})
		r.claim("c") // in the place of b
		r.refused(r.tryClaim("d"), ErrPoolFull)
	})
}

func TestBrokenImageBacksOffAndShowsInTheStatus(t *testing.T) {
	bubble(t, sized(0, 3), func(r *rig) {
		r.fail(fake.Create)
		r.change(sized(1, 3))
		pass(20 * time.Second)
		equal(r, "attempts, after 0, 1, 3, 7 and 15 s", r.count(fake.Create), 5)
		r.refused(r.pool().Err, errEngine)
		r.refused(r.tryClaim("acme"), ErrPoolBroken)

		r.resetEngine()
		r.change(newImage) // which need not wait out the back-off
		r.claim("acme")
		r.ok(r.pool().Err)
	})
}

func TestWarmContainersThatKeepDyingBackOff(t *testing.T) {
	bubble(t, nil, func(r *rig) {
		for range 200 {
			for _, name := range r.made() {
				r.engine.Exit(name, 1)
			}
			pass(100 * time.Millisecond)
		}
		equal(r, "the first, and those after 0, 1, 3, 7 and 15 s", r.count(fake.Create), 6)
		equal(r, "shows as broken", r.pool().Err != nil, true)
	})
}

func TestEngineRestartDoesNotBreakThePool(t *testing.T) {
	bubble(t, sized(6, 6), func(r *rig) {
		pass(moment)
		for _, name := range r.made() {
			r.engine.Exit(name, 137)
		}
		pass(instant)
		r.claim("acme")
		pass(moment)
		r.hasCounts("claimed:1 warm:5")
	})
}

func TestChangedWorkloadReplacesWarmAtOnceAndClaimedAtTheNextClaim(t *testing.T) {
	bubble(t, nil, func(r *rig) {
		old := r.claimWithNote("acme")
		pass(moment)
		before := r.made()
		r.change(newImage)
		pass(moment)
		r.hasCounts("claimed:1 warm:1")
		for _, name := range before {
			equal(r, "kept "+name, r.exists(name), name == old)
		}
		r.hasNote("acme")
		pass(moment)
		equal(r, "kept the claimed one", r.exists(old), false)
	})
}

func TestChangedWorkloadDoesNotWaitForTheOldImagesPull(t *testing.T) {
	bubble(t, sized(0, 1), func(r *rig) {
		r.delay(fake.Create, time.Hour)
		r.change(func(w *config.Workload) { w.Pool.MinSize, w.Sleep.WakeTimeout = 1, 10*time.Second })
		r.refused(r.tryClaim("acme"), watcher.ErrTimeout)
		r.resetEngine()
		r.change(newImage)
		r.claim("acme")
	})
}

func TestDeletedWorkloadDrainsItsPoolAndKeepsTheFiles(t *testing.T) {
	bubble(t, sized(1, 3), func(r *rig) {
		r.claimWithNote("claimed")
		r.claimWithNote("reserved")
		r.ok(r.tryRelease("reserved"))
		r.m.SetWorkloads(nil)
		pass(moment)
		equal(r, "containers and pools", len(r.made())+len(r.m.View().Pools), 0)
		r.refused(r.tryClaim("claimed"), ErrUnknownPool)

		r.change(newImage)
		r.hasNote("claimed")
		r.hasNote("reserved")
	})
}

func TestFirstWorkloadCanBeClaimedAtOnce(t *testing.T) {
	bubble(t, func(w *config.Workload) { w.ID = "" }, func(r *rig) {
		r.change(func(w *config.Workload) { w.ID = poolID })
		r.claim("acme")
	})
}

func TestClaimsGetContainersInTheOrderTheyCame(t *testing.T) {
	const claims = 12
	bubble(t, sized(0, claims), func(r *rig) {
		var made atomic.Int64 // one each second
		r.on(fake.Create, func(ctx context.Context) error {
			return syncx.Sleep(ctx, time.Duration(min(made.Add(1), 4))*time.Second)
		})
		served := make(chan int, claims)
		for i := range claims {
			go func() {
				_ = r.tryClaim(fmt.Sprint("t", i)) // each is asked again below
				served <- i
			}()
			pass(time.Millisecond)
		}
		for i := range claims {
			equal(r, "the next to be served", <-served, i)
			r.is(fmt.Sprint("t", i), Claimed)
		}
	})
}
