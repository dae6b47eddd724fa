package watcher

import (
	"errors"
	"net/netip"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"dormouse/config"
	"dormouse/provider"
)

func (a *app) isKeptAwakeBy(reasons ...string) {
	a.rig.Helper()
	synctest.Wait()
	equal(a.rig, "reasons", strings.Join(a.Status().KeptAwakeBy, " | "), strings.Join(reasons, " | "))
}

func (a *app) takeAs(v Visitor) Lease {
	a.rig.Helper()
	lease, err := a.Lease(&Visit{a.rig.Context(), v}, a.route)
	a.rig.failsWith(err, nil)
	return lease
}

func TestStatusNamesWhoWokeItAndWhoWasLast(t *testing.T) {
	scenario(t, func(r *rig) {
		a := r.add("a")
		a.takeAs(Visitor{"GET", "/feed", "Crawler/1", netip.MustParseAddr("::ffff:192.0.2.1")}).Return()
		lease := a.takeAs(Visitor{What: "a TCP connection"})
		time.Sleep(time.Hour)
		a.isKeptAwakeBy("a TCP connection, open for 1h0m0s")
		lease.Return()
		time.Sleep(10 * time.Second)
		a.takeQuietly().Return()
		a.isKeptAwakeBy("a TCP connection, 10s ago")
		equal(r, "woken by", a.Status().WokenBy, "GET /feed from 192.0.2.1 (Crawler/1)")

		time.Sleep(idle)
		a.isKeptAwakeBy()
		equal(r, "woken by", a.Status().WokenBy, "")
	})
}

func TestStatusNamesTheOldestOfACrowd(t *testing.T) {
	scenario(t, func(r *rig) {
		a := r.add("a")
		first := a.takeAs(Visitor{What: "gone"})
		for name := range strings.FieldsSeq("b c d e f") {
			time.Sleep(time.Second)
			if name == "e" {
				first.Return() // its entry is used again
			}
			a.takeAs(Visitor{What: name})
		}
		a.isKeptAwakeBy("b, open for 4s", "c, open for 3s", "d, open for 2s", "2 more that are open")
	})
}

func TestStatusNamesReasonsOtherThanClients(t *testing.T) {
	scenario(t, func(r *rig) {
		db := r.add("db")
		a := r.add("a", needs(db, config.Started))
		r.failsWith(a.Book(For(r.Context(), "a session"), config.Healthy, time.Hour), nil)
		a.isKeptAwakeBy("a session, for 1h0m0s more")
		db.isKeptAwakeBy("a, which depends on it")
		equal(r, "woken by", db.Status().WokenBy, "a, which depends on it")
		time.Sleep(time.Hour + time.Second)
		db.isKeptAwakeBy("a, which depended on it, 1s ago")

		r.add("office", awake(0, 18)).isKeptAwakeBy("its awake hours, until Sat 18:00 UTC")
		r.add("always", found(provider.Running), unlabelled).isKeptAwakeBy("having no idle timeout")
		r.add("stuck", found(provider.Running), func(a *app) { a.spec.Obstacle = errors.New("a cycle") }).
			isKeptAwakeBy("a fault that would keep it from starting again")
		stray := r.add("stray", found(provider.Running))
		stray.isKeptAwakeBy("becoming ready, 0s ago")
		equal(r, "woken by", stray.Status().WokenBy, "something other than dormouse")
	})
}

func TestVisitorsTextIsShortAndPrintable(t *testing.T) {
	got := Visitor{What: "GET", Path: "/a\n\x1b[2J\xffé", Agent: strings.Repeat("x", 5000)}.String()
	if want := "GET /a\uFFFD\uFFFD[2J\uFFFDé (" + strings.Repeat("x", maxQuoted) + "...)"; got != want {
		t.Errorf("got %q; want %q", got, want)
	}
}
