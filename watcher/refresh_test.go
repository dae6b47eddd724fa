package watcher

import (
	"errors"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"dormouse/internal/testenv/fake"
	"dormouse/provider"
)

func TestUnvisitedContainerSleepsWhoeverStartedIt(t *testing.T) {
	scenario(t, func(r *rig) {
		r.add("earlier", found(provider.Running)).sleepsAfter(idle)

		later := r.add("later")
		r.engine.SetState("later", provider.Running)
		later.sleepsAfter(idle)
	})
}

func TestIdleClockWaitsForAFoundContainerToBoot(t *testing.T) {
	scenario(t, func(r *rig) {
		a := r.add("app", found(provider.Running), boots(2*idle))
		time.Sleep(3*idle - time.Second)
		a.isAwake()
		time.Sleep(2 * time.Second)
		a.isAsleep()
	})
}

func TestPausedContainerIsPickedUpAsPaused(t *testing.T) {
	scenario(t, func(r *rig) {
		a := r.add("app", found(provider.Paused))
		time.Sleep(never)
		a.is(Napping, provider.Paused)
		a.visit()
		equal(r, "starts", a.count(fake.Start), 0)
	})
}

func TestOutsideChangesAreFollowed(t *testing.T) {
	for _, state := range []provider.State{provider.Stopped, provider.Paused} {
		scenario(t, func(r *rig) {
			a := r.add("app")
			a.visit()
			r.engine.SetState("app", state)
			a.is(Napping, state)
			a.visit()
			a.isAwake()
		})
	}
}

func TestWakeCorrectsAnOutdatedView(t *testing.T) {
	states := []provider.State{provider.Stopped, provider.Paused, provider.Running}
	for _, believed := range states[:2] {
		for _, actual := range states {
			scenario(t, func(r *rig) {
				a := r.add("app", found(actual))
				a.withLock(func() {
					a.endRunLocked()
					a.container.State = believed
					a.setStateLocked(Napping)
				})
				a.visit()
				a.isAwake()
			})
		}
	}
}

func TestDoubtFindsAStopThatNoEventTold(t *testing.T) {
	scenario(t, func(r *rig) {
		a := r.add("app")
		lease := a.take()
		r.engine.SetUnavailable(true)
		synctest.Wait()
		r.engine.Exit("app", 137)
		r.engine.SetUnavailable(false)

		lease.Doubt()
		lease.Return()
		equal(r, "wait", a.visit(), 0) // the event stream is not back for a second
		equal(r, "starts", a.count(fake.Start), 2)
	})
}

func TestNewAddressReplacesTheTarget(t *testing.T) {
	scenario(t, func(r *rig) {
		a := r.add("app")
		old := a.take()
		r.engine.Change("app", provider.StateChanged, func(c *provider.Container) {
			c.Networks = []provider.Network{{Host: "10.0.0.9", Reachable: true}}
		})
		synctest.Wait()
		equal(r, "old target is over", old.Context.Err() != nil, true)
		equal(r, "address", a.take().Address, "10.0.0.9:80")
	})
}

func TestFailedRefreshIsRepeated(t *testing.T) {
	scenario(t, func(r *rig) {
		var failing atomic.Bool
		a := r.add("app", func(a *app) {
			a.before = func(fake.Op) error {
				if failing.Load() {
					return errors.New("a failure")
				}
				return nil
			}
		})
		failing.Store(true)
		r.engine.SetState("app", provider.Running)
		a.is(Napping, provider.Running)
		failing.Store(false)
		time.Sleep(idle + 5*time.Second)
		a.isAsleep()
	})
}
