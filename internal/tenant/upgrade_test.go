package tenant

import (
	"os"
	"strconv"
	"testing"
	"time"

	"dormouse/config"
	"dormouse/internal/state/snapshot"
	"dormouse/internal/tenant/pool"
)

func keepOne(w *config.Workload) { w.Sync.Retention = config.Retention{Last: 1} }

func (r *rig) isKept(id snapshot.ID) bool {
	r.Helper()
	head, err := r.m.State.History(r.Context(), key("acme"))
	r.ok(err)
	_, kept := head.Find(id)
	return kept
}

func (r *rig) writeNote(text string) {
	r.Helper()
	r.ok(os.WriteFile(r.path(r.status("acme").Container, "note"), []byte(text), 0o600))
}

func TestChangedWorkloadGetsTheStateOnlyAfterASnapshot(t *testing.T) {
	bubble(t, nil, func(r *rig) {
		r.claim("acme")
		r.writeNote("before the upgrade")
		r.sink.SetFault(func(string, string) error { time.Sleep(moment); return nil })
		r.change(func(w *config.Workload) { w.Container.Image = "notes:2" })
		r.claim("acme")
		r.sink.SetFault(nil)
		equal(r, "the note in the sink", r.readFromSink("note"), "before the upgrade")
	})
}

func TestAppThatStartsAndDiesAgainAndAgainKeepsItsLastGoodSnapshot(t *testing.T) {
	bubble(t, keepOne, func(r *rig) {
		r.claim("acme")
		r.writeNote("good")
		r.ok(r.tryRelease("acme"))
		good := r.sync().Snapshot

		r.claim("acme")
		for i := range 4 {
			r.writeNote("broken " + strconv.Itoa(i))
			r.sync()
			r.crash()
		}
		equal(r, "kept while it crashes", r.isKept(good), true)

		pass(pool.StableAfter + time.Second)
		r.writeNote("it has run for a while")
		r.sync()
		equal(r, "kept once it runs", r.isKept(good), false)
	})
}

func TestSnapshotFromBeforeTheFirstCrashIsKept(t *testing.T) {
	for name, before := range map[string]func(*rig) time.Duration{
		"in a tenant's first minute": func(*rig) time.Duration { return 0 },
		"with no sync since the app became stable": func(r *rig) time.Duration {
			r.claim("acme")
			r.ok(r.tryRelease("acme"))
			return pool.StableAfter + time.Second
		},
	} {
		t.Run(name, func(t *testing.T) {
			bubble(t, keepOne, func(r *rig) {
				runsFor := before(r)
				r.claim("acme")
				r.writeNote("good")
				good := r.sync().Snapshot
				pass(runsFor)
				for i := range 3 {
					r.writeNote("broken " + strconv.Itoa(i))
					r.crash()
					r.sync()
				}
				equal(r, "kept", r.isKept(good), true)
			})
		})
	}
}

// crash has acme's app die, and waits for its next container.
func (r *rig) crash() {
	dead := r.status("acme").Container
	r.engine.Exit(dead, 1)
	for r.status("acme").Container == dead || r.status("acme").State != Claimed {
		pass(moment)
	}
}
