package tenant

import (
	"os"
	"testing"
	"time"

	"dormouse/config"
	"dormouse/internal/testenv"
)

// These tests are on the real clock, for inotify. They move times back rather than wait.

func fileTTL(ttl time.Duration) edit { return func(w *config.Workload) { w.Pool.FileIdleTTL = ttl } }

func (r *rig) awaitRelease(tenant string) {
	r.Helper()
	testenv.Eventually(r, tenant+" is released", func() bool { return r.status(tenant).State == Released })
}

func TestWritesInNewDirectoriesAreSeenUntilTheRelease(t *testing.T) {
	r := newRig(t, fileTTL(time.Hour))
	container := r.claim("acme")
	equal(r, "watches", r.pool().Watches, 1)
	r.ok(os.MkdirAll(r.path(container, "a/b"), 0o700))
	c, made := r.m.slots.claimOf(key("acme")), time.Now()
	testenv.Eventually(t, "a write is noticed", func() bool {
		r.ok(os.WriteFile(r.path(container, "a/b/c"), nil, 0o600))
		return c.lastWrite(false).After(made) && r.pool().IdleResets > 0
	})
	signal := c.spec().Signal(r.Context())
	equal(r, "the write puts off sleep", signal().After(made), true)

	r.ok(r.tryRelease("acme"))
	equal(r, "watches", r.pool().Watches, 0)
	equal(r, "expirations", r.pool().IdleExpirations, 0)
	r.m.Files.Wait()
}

func TestFileIdleTTLGoesOnFromTheNewestFileAfterARestart(t *testing.T) {
	r := newRig(t, fileTTL(time.Hour))
	written := map[string]time.Duration{r.claimWithNote("old"): 2 * time.Hour, r.claimWithNote("recent"): 30 * time.Minute}
	r.restart(func() {
		r.sql(`UPDATE claims SET used_at = used_at - 3*3600*1000`)
		for container, ago := range written {
			for _, name := range []string{"note", "."} {
				r.ok(os.Chtimes(r.path(container, name), time.Time{}, time.Now().Add(-ago)))
			}
		}
	})
	r.awaitRelease("old")
	testenv.Eventually(t, "the other is scanned", func() bool { return !r.m.slots.claimOf(key("recent")).lastWrite(false).IsZero() })
	r.ok(r.m.runAsOwner(r.Context(), key("recent"), (*slot).runDueTask))
	r.is("recent", Claimed)

	r.change(fileTTL(20 * time.Minute))
	r.awaitRelease("recent")
	equal(r, "expirations", r.pool().IdleExpirations, 2)
	r.hasNote("old")
}

func TestFileIdleTTLWaitsForOpenRequests(t *testing.T) {
	r := newRig(t, nil)
	r.claim("acme")
	end := r.beginRequest()
	r.change(fileTTL(time.Nanosecond))
	r.ok(r.m.runAsOwner(r.Context(), key("acme"), (*slot).runDueTask))
	r.is("acme", Claimed)
	end()
	r.awaitRelease("acme")
}
