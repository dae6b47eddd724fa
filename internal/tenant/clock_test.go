package tenant

import (
	"testing"
	"time"

	"dormouse/config"
)

func TestClockThatIsSetBackProlongsNothing(t *testing.T) {
	for name, limit := range map[string]edit{
		"max_lifetime": func(w *config.Workload) { w.Limits.MaxLifetime = time.Minute },
		"max_idle":     func(w *config.Workload) { w.Limits.MaxIdle = time.Minute },
		"idle_timeout": func(w *config.Workload) { w.Pool.IdleTimeout = time.Minute / 2 },
	} {
		t.Run(name, func(t *testing.T) {
			bubble(t, func(w *config.Workload) { sized(0, 3)(w); limit(w); w.Pool.AffinityTTL = time.Minute / 2 }, func(r *rig) {
				r.claimWithNote("claimed")
				r.claimWithNote("reserved")
				r.ok(r.tryRelease("reserved"))
				r.restart(func() { // times that are a day ahead are what such a clock finds
					r.sql(`UPDATE claims SET created_at = created_at + 86400000, active_at = active_at + 86400000, used_at = used_at + 86400000;
						UPDATE reservations SET expires_at = expires_at + 86400000`)
				})
				pass(time.Minute/2 - moment)
				r.hasCounts("claimed:1 reserved:1")
				pass(time.Minute/2 + 3*moment)
				r.hasCounts("")
			})
		})
	}
}
