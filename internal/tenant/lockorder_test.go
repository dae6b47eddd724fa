package tenant

import (
	"context"
	"os"
	"strconv"
	"testing"
	"time"

	"dormouse/config"
	"dormouse/internal/state"
	"dormouse/internal/syncx"
	"dormouse/internal/testenv/fake"
	"dormouse/provider"
)

// An upload freezes the app while it holds the state manager's lock. If that needed
// the tenant's lock, a holder of the tenant's lock who waits for the upload would wait for ever.
func TestHolderOfTheTenantsLockCanWaitForASnapshotThatFreezes(t *testing.T) {
	r := newRig(t, nil) // on the real clock, so that the file changes during a snapshot
	container := r.claim("acme")
	ctx, cancel := context.WithTimeout(r.Context(), 30*time.Second)
	defer cancel()
	writer := syncx.NewGroup(ctx) // stands for the app, which writes until it is paused
	defer writer.Close()
	r.on(fake.Pause, func(context.Context) error { writer.Close(); return nil })
	writer.Go(func() {
		for i := 0; writer.Context().Err() == nil; i++ {
			_ = os.WriteFile(r.path(container, "note"), []byte(strconv.Itoa(i)), 0o600) // if none succeeds, the test times out
		}
	})
	r.ok(r.m.runAsOwner(ctx, key("acme"), func(s *slot) (err error) {
		for err == nil && r.count(fake.Pause) == 0 {
			_, err = r.m.State.Sync(ctx, s.key, state.OnRequest)
		}
		return err
	}))
}

func TestFreezeNeedsNoTenantLockWhereverTheClaimStands(t *testing.T) {
	for name, test := range map[string]struct {
		prepare func(*slot) error
		want    provider.State
	}{
		"active":    {func(*slot) error { return nil }, provider.Paused},
		"displaced": {func(s *slot) error { return s.displace(workloadChanged) }, provider.Paused},
		"reserved":  {func(s *slot) error { return s.release("") }, provider.Stopped},
		"retired":   {func(s *slot) error { return s.vacate(movingToPeer) }, provider.Stopped},
	} {
		t.Run(name, func(t *testing.T) {
			bubble(t, reserving, func(r *rig) {
				container, app := r.claim("acme"), r.app("acme")
				r.delay(fake.Remove, time.Hour)
				var frozen provider.State
				r.ok(r.m.runAsOwner(r.Context(), key("acme"), func(s *slot) error {
					if err := test.prepare(s); err != nil {
						return err
					}
					ctx, cancel := context.WithTimeout(r.Context(), time.Minute)
					defer cancel()
					return errOf(app.Freeze(ctx, func() error {
						frozen = r.engine.Container(container).State
						return nil
					}))
				}))
				equal(r, "the container during the freeze", frozen, test.want)
			})
		})
	}
}

func TestFreezeWaitsForTheHooksOfAClaim(t *testing.T) {
	bubble(t, func(w *config.Workload) { w.Hooks.PostClaim = []config.Hook{hook("a", config.Fail)} }, func(r *rig) {
		r.delay(fake.Exec, 2*execStartTime)
		claimed := begin(func() error { return r.tryClaim("acme") })
		r.ok(errOf(r.app("acme").Freeze(r.Context(), func() error {
			equal(r, "commands before the freeze", r.ran(), "a")
			return nil
		})))
		r.ok(<-claimed)
	})
}
