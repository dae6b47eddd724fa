package tenant

import (
	"testing"
	"time"

	"dormouse/config"
	"dormouse/internal/testenv/fake"
	"dormouse/watcher"
)

func hook(command string, onError config.OnError) config.Hook {
	return config.Hook{Command: []string{command}, Timeout: 5 * time.Second, OnError: onError, Retries: 2}
}

func TestPostClaimHookDecidesTheClaim(t *testing.T) {
	for _, test := range []struct {
		name      string
		onError   config.OnError
		breakHook func(*rig)
		ran       string
		err       error
	}{
		{"success", config.Fail, func(*rig) {}, "a b", nil},
		{"fail", config.Fail, func(r *rig) { r.exits("a", 1) }, "a", ErrHookFailed},
		{"continue", config.Continue, func(r *rig) { r.exits("a", 1) }, "a b", nil},
		{"retry in vain", config.Retry, func(r *rig) { r.exits("a", 1) }, "a a a", ErrHookFailed},
		{"retry", config.Retry, func(r *rig) {
			r.exits("a", 1)
			time.AfterFunc(hookRetryDelay/2, func() { r.exits("a", 0) })
		}, "a a b", nil},
		{"timeout", config.Fail, func(r *rig) { r.delay(fake.Exec, time.Minute) }, "", ErrHookFailed},
	} {
		t.Run(test.name, func(t *testing.T) {
			bubble(t, func(w *config.Workload) {
				w.Hooks.PostClaim = []config.Hook{hook("a", test.onError), hook("b", config.Fail)}
			}, func(r *rig) {
				test.breakHook(r)
				r.refused(r.tryClaim("acme"), test.err)
				equal(r, "commands", r.ran(), test.ran)
			})
		})
	}
}

func TestFailedClaimKeepsTheFilesAndBacksRequestsOff(t *testing.T) {
	bubble(t, func(w *config.Workload) { w.Hooks.PostClaim = []config.Hook{hook("a", config.Fail)} }, func(r *rig) {
		r.claimWithNote("acme")
		r.ok(r.tryRelease("acme"))
		r.exits("a", 1)
		r.refused(r.tryClaim("acme"), ErrHookFailed)
		r.refused(errOf(r.m.Lease(r.Context(), key("acme"))), ErrHookFailed)
		equal(r, "commands", r.ran(), "a a")
		pass(moment)
		r.hasCounts("warm:1")
		r.exits("a", 0)
		r.hasNote("acme")
	})
}

func TestPreReleaseHookWakesTheAppAndCannotKeepTheClaim(t *testing.T) {
	for code, want := range []struct {
		err   error
		state State
	}{{nil, Reserved}, {ErrHookFailed, Released}} {
		bubble(t, func(w *config.Workload) {
			w.Hooks.PreRelease, w.Sleep.IdleTimeout, w.Pool.AffinityTTL = []config.Hook{hook("a", config.Fail)}, moment, time.Hour
		}, func(r *rig) {
			r.exits("a", code)
			r.claimWithNote("acme")
			pass(2 * moment)
			equal(r, "service", r.status("acme").Service.Status().State, watcher.Napping)
			starts := r.count(fake.Start)
			r.refused(r.tryRelease("acme"), want.err)
			equal(r, "starts", r.count(fake.Start), starts+1)
			equal(r, "commands", r.ran(), "a")
			r.is("acme", want.state)
			r.hasNote("acme")
		})
	}
}

func TestPreReleaseHooksRunOnlyForAWorkingAppThatIsDisplaced(t *testing.T) {
	for reason, want := range map[displaceReason]string{workloadChanged: "a", movingToPeer: "a", restoringSnapshot: "a", containerLost: "", appFailed: ""} {
		bubble(t, func(w *config.Workload) { w.Hooks.PreRelease = []config.Hook{hook("a", config.Fail)} }, func(r *rig) {
			r.claim("acme")
			r.ok(r.m.runAsOwner(r.Context(), key("acme"), func(s *slot) error { return s.displace(reason) }))
			equal(r, "commands when "+reason.String(), r.ran(), want)
		})
	}
}
