package tenant

import (
	"context"
	"io/fs"
	"testing"
	"time"

	"dormouse/config"
	"dormouse/internal/state"
	"dormouse/internal/syncx"
	"dormouse/internal/testenv/fake"
)

const limit = 10 * time.Second

func limited(limits config.Limits) edit {
	return func(w *config.Workload) {
		w.Limits = limits
		if limits.OnExpiry == "" {
			w.Limits.OnExpiry = config.Gone
		}
	}
}

// beginRequest begins a request as Lease does, short of the socket that a bubble cannot have.
func (r *rig) beginRequest() (end func()) {
	r.Helper()
	c := r.m.slots.claimOf(key("acme"))
	_, _, err := c.beginUse(traffic)
	r.ok(err)
	return c.endRequest
}

func (r *rig) stat(name string) error {
	return r.m.WithFiles(r.Context(), "acme", "", func(_ context.Context, files state.Files) error { return errOf(files.Stat(name)) })
}

func TestLimitsApplyInTheirOrder(t *testing.T) {
	for code, limits := range map[string]config.Limits{
		LifetimeExceeded: {MaxLifetime: limit, MaxIdle: limit / 2},
		IdleExceeded:     {MaxLifetime: time.Hour, MaxIdle: limit / 2},
	} {
		bubble(t, limited(limits), func(r *rig) {
			r.claimWithNote("acme")
			r.restart(func() { pass(limit) })
			r.expired(r.exec("acme"), code)
			pass(moment)
			r.restart()
			r.expired(r.stat("note"), code)
			r.expired(r.tryRelease("acme"), code)
			r.expired(errOf(r.m.Lease(r.Context(), key("acme"))), code)
			r.hasNote("acme")
		})
	}
}

func TestLifetimeEndsOnTimeWhateverHappens(t *testing.T) {
	bubble(t, limited(config.Limits{MaxLifetime: limit, MaxExecs: 1}), func(r *rig) {
		began, first := time.Now(), r.claimWithNote("acme")
		pass(limit / 2)
		r.restart()
		r.claim("acme")
		r.delay(fake.Exec, time.Minute)
		r.expired(r.exec("acme"), LifetimeExceeded)
		equal(r, "ended after", time.Since(began).Truncate(time.Second), limit)
		r.expired(r.exec("acme"), LifetimeExceeded)
		pass(moment)
		equal(r, "kept", r.exists(first), false)
	})
}

func TestLifetimeEndsUsesWhileTheTenantsLockIsHeld(t *testing.T) {
	bubble(t, limited(config.Limits{MaxLifetime: limit}), func(r *rig) {
		r.claim("acme")
		r.delay(fake.Exec, time.Minute)
		begin(func() error {
			return r.m.runAsOwner(r.Context(), key("acme"), func(*slot) error { return syncx.Sleep(r.Context(), time.Hour) })
		})
		r.expired(r.exec("acme"), LifetimeExceeded)
	})
}

func TestOnlyActivityPutsOffMaxIdle(t *testing.T) {
	for _, test := range []struct {
		name         string
		countTraffic bool
		act          func(*rig)
		want         State
	}{
		{"exec", false, func(r *rig) { r.ok(r.exec("acme")) }, Claimed},
		{"stat", false, func(r *rig) { r.ok(r.stat(".")) }, Claimed},
		{"request", true, func(r *rig) { r.beginRequest()() }, Claimed},
		{"open connection", true, func(r *rig) { r.Cleanup(r.beginRequest()) }, Claimed},
		{"uncounted request", false, func(r *rig) { r.beginRequest()() }, Expired},
		{"uncounted connection", false, func(r *rig) { r.Cleanup(r.beginRequest()) }, Expired},
		{"failed stat", true, func(r *rig) { r.refused(r.stat("missing"), fs.ErrNotExist) }, Expired},
		{"status and repeated claim", true, func(r *rig) { r.claim("acme") }, Expired},
	} {
		t.Run(test.name, func(t *testing.T) {
			bubble(t, limited(config.Limits{MaxIdle: limit, CountTraffic: test.countTraffic}), func(r *rig) {
				first := r.claim("acme")
				pass(limit - moment)
				test.act(r)
				pass(limit - moment)
				equal(r, "kept", r.exists(first), test.want == Claimed)
				r.is("acme", test.want)
			})
		})
	}
}

func TestMaxExecsBoundsCommandsAtOnce(t *testing.T) {
	bubble(t, limited(config.Limits{MaxExecs: 1}), func(r *rig) {
		r.claim("acme")
		r.delay(fake.Exec, limit)
		first := begin(func() error { return errOf(r.m.Exec(r.Context(), "acme", "", []string{"work"}, moment)) })
		r.refused(r.exec("acme"), ErrTooManyExecs)
		r.ok(r.stat("."))
		r.refused(<-first, ErrExecTimeout)
		r.ok(r.exec("acme"))
	})
}

func TestIdleTimeoutReleasesWhatIsUnused(t *testing.T) {
	bubble(t, func(w *config.Workload) { w.Pool.IdleTimeout = limit }, func(r *rig) {
		r.claimWithNote("acme")
		end := r.beginRequest()
		pass(2 * limit)
		end()
		r.restart(func() { pass(limit - moment) })
		pass(moment / 2)
		r.is("acme", Claimed)
		pass(moment)
		r.is("acme", Released)
		r.hasNote("acme")
	})
}

func TestActivityIsWrittenAtMostOnceASecond(t *testing.T) {
	bubble(t, nil, func(r *rig) {
		r.claim("acme")
		r.sql(`CREATE TABLE writes (at); CREATE TRIGGER a AFTER UPDATE ON claims BEGIN INSERT INTO writes VALUES (NEW.used_at); END`)
		for range 25 {
			pass(110 * time.Millisecond)
			r.beginRequest()()
		}
		last := time.Now()
		pass(limit)
		equal(r, "writes for 2.75 s of requests", r.number(`SELECT COUNT(*) FROM writes`), 3)
		equal(r, "last use", r.number(`SELECT used_at FROM claims`), int(last.UnixMilli()))
	})
}
