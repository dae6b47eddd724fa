package tenant

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"

	"dormouse/config"
	"dormouse/internal/store"
	"dormouse/internal/syncx"
	"dormouse/internal/tenant/pool"
	"dormouse/internal/testenv/fake"
	"dormouse/provider"
)

func (r *rig) repaired(want string) {
	r.Helper()
	equal(r, "repairs", fmt.Sprint(r.m.View().Repairs), "map["+want+"]")
}

func (r *rig) loseDatabase() {
	files, err := filepath.Glob(filepath.Join(r.local.Dir, "dormouse.db*"))
	r.ok(err)
	for _, file := range files {
		r.ok(os.Remove(file))
	}
}

func (r *rig) createUntracked(name, of string) {
	r.engine.Engine.Create(provider.Container{Name: name, Labels: map[string]string{provider.InstallationLabel: of}}, fake.App{})
}

func TestRestartCostsTenantsNothing(t *testing.T) {
	bubble(t, sized(1, 3), func(r *rig) {
		claimed, reserved := r.claimWithNote("claimed"), r.claimWithNote("reserved")
		r.ok(r.tryRelease("reserved"))
		pass(moment)
		stops := r.count(fake.Stop)
		r.restart()
		pass(moment)
		r.hasCounts("claimed:1 reserved:1 warm:1")
		r.repaired("")
		equal(r, "stops", r.count(fake.Stop), stops)
		equal(r, "rejoined", r.count(fake.Rejoin), 3)
		equal(r, "container", r.hasNote("claimed"), claimed)
		equal(r, "container", r.hasNote("reserved"), reserved)
	})
}

func TestRecoveryRepairsAndKeepsTheFiles(t *testing.T) {
	for _, test := range []struct {
		name, repairs string
		kept          bool
		damage        func(r *rig, container string)
	}{
		{"container removed", "row_without_container:1", false, func(r *rig, c string) { r.engine.Engine.Remove(c) }},
		{"stray container", "container_without_row:1", true, func(r *rig, _ string) { r.createUntracked("stray", installation) }},
		{"workload deleted", "container_without_workload:1", false, func(r *rig, _ string) { r.workload.ID = "" }},
		{"database lost", "container_without_row:1 tenant_rebuilt:1", false, func(r *rig, _ string) { r.loseDatabase() }},
		{"claim half made", "unfinished:1", false, func(r *rig, _ string) { r.sql(`UPDATE claims SET completed_at = 0`) }},
		{"release half made", "unfinished:1", false, func(r *rig, _ string) {
			r.sql(`DELETE FROM claims; UPDATE containers SET status = 'retiring'`)
		}},
		{"record damaged", "", true, (*rig).damageRecord},
		{"record damaged in a claim half made", "unfinished:1", false, func(r *rig, c string) {
			r.damageRecord(c)
			r.sql(`UPDATE claims SET completed_at = 0`)
		}},
		{"network not to be rejoined", "", true, func(r *rig, _ string) { r.fail(fake.Rejoin) }},
	} {
		t.Run(test.name, func(t *testing.T) {
			bubble(t, sized(0, 3), func(r *rig) {
				first := r.claimWithNote("acme")
				r.createUntracked("foreign", "theirs")
				r.restart(func() { test.damage(r, first) })
				pass(moment)
				r.repaired(test.repairs)
				equal(r, "kept", r.exists(first), test.kept)
				r.change(func(w *config.Workload) { w.ID = poolID })
				r.hasNote("acme")
				r.hasCounts("claimed:1")
				equal(r, "another installation's container", r.engine.Container("foreign").Name, "foreign")
			})
		})
	}
}

func TestStaleBackupNeverHandsOnAUsedContainer(t *testing.T) {
	bubble(t, nil, func(r *rig) {
		r.claimWithNote("moved")
		pass(moment)
		backup, err := r.m.Store.Backup(r.Context())
		r.ok(err)
		used := r.claimWithNote("acme") // warm, as far as the backup knows
		r.ok(r.tryRelease("moved"))
		r.hasNote("moved")
		r.change(sized(0, 3))
		pass(moment)
		r.restart(r.loseDatabase, func() { r.ok(os.Rename(backup, filepath.Join(r.local.Dir, "dormouse.db"))) })
		r.repaired("container_without_row:1 owner_mismatch:1 row_without_container:1 tenant_rebuilt:1")
		equal(r, "handed on", r.claim("other") == used, false)
		r.hasNote("acme")
		r.hasNote("moved")
	})
}

func TestFilesWithoutAKnownOwnerAreSetAside(t *testing.T) {
	bubble(t, sized(0, 3), func(r *rig) {
		first := r.claimWithNote("acme")
		r.restart(r.loseDatabase, func() { r.damageRecord(first) })
		pass(moment)
		r.hasCounts("")
		r.ok(errOf(os.Stat(filepath.Join(r.local.Dir, "lost", first, "volumes/state/note"))))
	})
}

func TestTenantsWaitForAnEngineThatIsUnreachableAtTheStart(t *testing.T) {
	bubble(t, nil, func(r *rig) {
		first := r.claimWithNote("acme")
		r.restart(func() { r.engine.SetUnavailable(true) })
		pass(5 * moment)
		for _, err := range []error{
			r.tryClaim("acme"), r.exec("acme"), r.tryRelease("acme"), errOf(r.m.Delete(r.Context(), "acme", "")), r.pool().Err,
		} {
			r.refused(err, provider.ErrUnavailable)
		}
		r.engine.SetUnavailable(false)
		pass(pool.EngineRetry + moment)
		equal(r, "container", r.hasNote("acme"), first)
		r.repaired("")
	})
}

func TestCreationThatOutlivesACrashIsRemoved(t *testing.T) {
	bubble(t, sized(0, 3), func(r *rig) {
		r.delay(fake.Create, time.Hour)
		claiming := begin(func() error { return r.tryClaim("acme") })
		name := r.m.View().Containers[0].ID
		r.stop()
		r.refused(<-claiming, ErrClosed)
		r.start()
		pass(2 * moment)
		r.createUntracked(name, installation)
		pass(5 * moment)
		r.repaired("container_without_row:1 row_without_container:1")
		equal(r, "containers", len(r.made()), 0)
	})
}

func TestRecoveryWaitsForATenantsLockOnlyAsLongAsItsContextLasts(t *testing.T) {
	bubble(t, nil, func(r *rig) {
		container := r.claimWithNote("acme")
		r.m.slots.enqueue(r.m.ctx, key("acme"), func(s *slot) error { return syncx.Sleep(s.ctx, time.Hour) }, nil)
		pass(instant)
		ctx, cancel := context.WithTimeout(r.Context(), time.Minute)
		defer cancel()
		r.refused(r.m.recovery.recoverContainer(ctx, config.DockerProvider, container, store.ContainerRecord{}, nil), context.DeadlineExceeded)
	})
}
