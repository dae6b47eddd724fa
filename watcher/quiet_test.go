package watcher

import (
	"testing"
	"time"

	"dormouse/internal/testenv/fake"
)

func (a *app) takeQuietly() Lease {
	a.rig.Helper()
	lease, err := a.LeaseQuietly(a.route)
	if err != nil {
		a.rig.Fatal(err)
	}
	return lease
}

func (a *app) refusesQuietLeases() {
	a.rig.Helper()
	_, err := a.LeaseQuietly(a.route)
	a.rig.failsWith(err, ErrAsleep)
}

func TestQuietLeaseNeitherWakesNorWaits(t *testing.T) {
	scenario(t, func(r *rig) {
		a := r.add("a", boots(time.Second))
		a.refusesQuietLeases()
		a.isAsleep()
		equal(r, "starts", a.count(fake.Start), 0)

		time.AfterFunc(time.Second/2, a.refusesQuietLeases)
		lease := a.take()
		equal(r, "target", a.takeQuietly().Target, lease.Target)
	})
}

func TestQuietLeasesKeepNothingAwake(t *testing.T) {
	scenario(t, func(r *rig) {
		a := r.add("a")
		a.visit()
		for range 5 {
			time.Sleep(idle / 6)
			a.takeQuietly().Return()
		}
		a.sleepsAfter(idle / 6)
	})
}

func TestSleepLetsAQuietLeaseFinishAndAdmitsNoMore(t *testing.T) {
	scenario(t, func(r *rig) {
		a := r.add("a")
		a.visit()
		lease := a.takeQuietly()
		time.Sleep(idle + time.Second)
		a.isAwake()
		a.refusesQuietLeases()
		lease.Return()
		a.isAsleep()
	})
}

func TestEndlessQuietLeaseIsCutOff(t *testing.T) {
	scenario(t, func(r *rig) {
		a := r.add("a")
		a.visit()
		lease := a.takeQuietly()
		a.sleepsAfter(idle + quietGrace)
		equal(r, "its tenure has ended", lease.Tenure.Err() != nil, true)
		lease.Return()
		a.visit()
		a.sleepsAfter(idle)
	})
}

func TestClientDuringTheGraceRestartsTheClock(t *testing.T) {
	scenario(t, func(r *rig) {
		a := r.add("a")
		a.visit()
		lease := a.takeQuietly()
		time.Sleep(idle + time.Second)
		equal(r, "wait", a.visit(), 0)
		lease.Return()
		a.sleepsAfter(idle)
	})
}
