package tenant

import (
	"testing"
	"time"

	"dormouse/config"
	"dormouse/internal/testenv/fake"
)

func TestRestartDuringAReplacementKeepsTheLifetime(t *testing.T) {
	for name, interrupt := range map[string]func(*rig){
		"without a container": displace,
		"as the next one starts": func(r *rig) {
			first := r.claimWithNote("acme")
			pass(moment)
			r.delay(fake.Start, time.Minute)
			r.engine.Exit(first, 1)
			pass(2 * moment)
			equal(r, "claims that have begun", r.number(`SELECT COUNT(*) FROM claims WHERE completed_at = 0`), 1)
		},
	} {
		t.Run(name, func(t *testing.T) {
			bubble(t, func(w *config.Workload) { w.Limits.MaxLifetime, w.Container.Warm = time.Hour, config.Created }, func(r *rig) {
				ends := time.Now().Add(time.Hour)
				interrupt(r)
				r.restart(r.resetEngine)
				pass(5 * moment)
				r.is("acme", Claimed)
				equal(r, "the lifetime goes on", r.status("acme").EndsAt.Equal(ends), true)
				r.hasNote("acme")

				r.ok(r.tryRelease("acme"))
				r.restart()
				r.is("acme", Released)
			})
		})
	}
}

func TestRestartRevivesNoDisplacedClaimThatHasEnded(t *testing.T) {
	for name, end := range map[string]func(*rig){
		"released": func(r *rig) { r.ok(r.tryRelease("acme")) },
		"deleted":  func(r *rig) { r.ok(errOf(r.m.Delete(r.Context(), "acme", poolID))) },
		"expired": func(r *rig) {
			r.change(func(w *config.Workload) { w.Limits.MaxLifetime = moment })
			pass(30 * moment)
			r.change(func(w *config.Workload) { w.Limits.MaxLifetime = 0 })
		},
	} {
		t.Run(name, func(t *testing.T) {
			bubble(t, nil, func(r *rig) {
				displace(r)
				end(r)
				r.restart(r.resetEngine)
				pass(5 * moment)
				r.hasCounts("warm:1")
			})
		})
	}
}

func TestRetiringIsWrittenOnce(t *testing.T) {
	bubble(t, nil, func(r *rig) {
		r.sql(`CREATE TABLE retirements (id TEXT);
			CREATE TRIGGER note AFTER UPDATE ON containers WHEN NEW.status = 'retiring' BEGIN INSERT INTO retirements VALUES (NEW.id); END`)
		r.engine.Exit(r.claim("acme"), 1)
		pass(2 * moment)
		r.ok(r.tryRelease("acme"))
		equal(r, "writes for a replaced and a released container", r.number(`SELECT COUNT(*) FROM retirements`), 2)
	})
}
