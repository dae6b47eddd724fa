package tenant

import (
	"context"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"dormouse/config"
	"dormouse/internal/state"
	"dormouse/internal/testenv/fake"
	"dormouse/provider"
)

func TestReleasedContainerSleepsForItsTenantUntilTheAffinityEnds(t *testing.T) {
	bubble(t, func(w *config.Workload) { w.Pool.AffinityTTL, w.Sleep.StopMethod = time.Minute, config.Pause }, func(r *rig) {
		own := r.claimWithNote("acme")
		r.ok(r.tryRelease("acme"))
		equal(r, "container", r.engine.Container(own).State, provider.Paused)
		r.refused(r.exec("acme"), ErrNotClaimed)
		equal(r, "another tenant got it", r.claim("other") == own, false)
		equal(r, "container", r.hasNote("acme"), own)

		r.ok(r.tryRelease("acme"))
		r.restart(func() { pass(time.Minute - moment) })
		r.is("acme", Reserved)
		pass(2 * moment)
		equal(r, "kept", r.exists(own), false)
		r.hasNote("acme")
	})
}

func TestReleaseKeepsWhatTheAppWritesAsItStops(t *testing.T) {
	bubble(t, nil, func(r *rig) {
		first := r.claimWithNote("acme")
		r.ok(r.tryRelease("acme"))
		equal(r, "kept", r.exists(first), false)
		equal(r, "another tenant's note", r.read(r.claim("other"), "note"), "")
		equal(r, "last write", r.read(r.hasNote("acme"), "halted"), first)
	})
}

func TestReleaseWaitsBrieflyForUsesAndThenEndsThem(t *testing.T) {
	for lasts, want := range map[time.Duration]error{moment: nil, time.Minute: ErrReleased} {
		bubble(t, sized(1, 3), func(r *rig) {
			r.claim("acme")
			r.delay(fake.Exec, lasts)
			running := begin(func() error { return r.exec("acme") })
			r.ok(r.tryRelease("acme"))
			r.refused(<-running, want)
			r.is("acme", Reserved)
		})
	}
}

func TestWriteAtTheEndOfAClaimIsKeptOrFails(t *testing.T) {
	for late, kept := range map[time.Duration]bool{moment: true, time.Minute: false} {
		bubble(t, func(w *config.Workload) { w.Limits.MaxLifetime = 10 * time.Second }, func(r *rig) {
			r.claim("acme")
			err := r.m.WithFiles(r.Context(), "acme", "", func(useCtx context.Context, files state.Files) error {
				<-useCtx.Done()
				time.Sleep(late)
				_, _ = files.Write("note", strings.NewReader("acme")) // success is the harder case
				return nil
			})
			equal(r, "reported as written", err == nil, kept)
			equal(r, "kept", r.read(r.claim("acme"), "note") == "acme", kept)
		})
	}
}

func TestFailedStopIsRetriedWithoutASecondContainer(t *testing.T) {
	bubble(t, sized(0, 3), func(r *rig) {
		r.change(func(w *config.Workload) { w.Pool.AffinityTTL = 0 })
		first := r.claimWithNote("acme")
		r.fail(fake.Stop)
		r.refused(r.tryRelease("acme"), errEngine)
		r.refused(r.tryClaim("acme"), errEngine)
		pass(moment)
		r.hasCounts("retiring:1")
		r.refused(r.m.View().Containers[0].Err, errEngine)
		equal(r, "the running app's note", r.read(first, "note"), "acme")

		r.resetEngine()
		pass(10 * moment)
		r.hasCounts("")
		r.hasNote("acme")
	})
}

func TestFailedRemovalEndsTheClaimAndIsRetried(t *testing.T) {
	bubble(t, nil, func(r *rig) {
		first := r.claimWithNote("acme")
		r.fail(fake.Remove)
		r.ok(r.tryRelease("acme"))
		r.hasNote("acme")
		equal(r, "the first", r.engine.Container(first).State, provider.Stopped)
		r.resetEngine()
		pass(5 * moment)
		r.hasCounts("claimed:1 warm:1")
	})
}

func (r *rig) damageRecord(container string) {
	r.ok(os.WriteFile(filepath.Join(r.local.ContainerDir(container), "owner.json"), []byte("{"), 0o600))
}

func TestReleaseRepairsADamagedOwnerRecord(t *testing.T) {
	bubble(t, nil, func(r *rig) {
		r.damageRecord(r.claimWithNote("acme"))
		r.ok(r.tryRelease("acme"))
		r.hasNote("acme")
	})
}

func TestDeleteForgetsATenantAndItsFiles(t *testing.T) {
	bubble(t, sized(0, 3), func(r *rig) {
		r.claimWithNote("acme")
		r.ok(errOf(r.m.Delete(r.Context(), "acme", "")))
		r.hasCounts("")
		r.restart()
		r.refused(errOf(r.m.Status(r.Context(), "acme", "")), ErrUnknownTenant)
		equal(r, "the note", r.read(r.claim("acme"), "note"), "")
	})
}

func TestDrainRemovesEveryContainerAndKeepsTheFiles(t *testing.T) {
	bubble(t, sized(1, 4), func(r *rig) {
		r.claimWithNote("claimed")
		r.claimWithNote("reserved")
		r.ok(r.tryRelease("reserved"))
		pass(moment)
		r.delay(fake.Inspect, moment)
		late := begin(func() error { return r.tryClaim("late") })
		r.ok(r.m.Drain(r.Context()))
		if err := <-late; err != nil { // either it was released, or it came too late
			r.refused(err, ErrClosed)
		}
		r.hasCounts("")
		r.refused(r.tryClaim("claimed"), ErrClosed)

		r.restart(r.resetEngine)
		r.hasNote("claimed")
		r.hasNote("reserved")
	})
}

func TestDrainSaysWhatItLeavesBehind(t *testing.T) {
	for _, op := range []fake.Op{fake.Stop, fake.Remove} {
		bubble(t, nil, func(r *rig) {
			r.claim("acme")
			r.fail(op)
			r.refused(r.m.Drain(r.Context()), errEngine)
		})
	}
}
