package watcher

import (
	"context"
	"errors"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"dormouse/config"
	"dormouse/internal/testenv/fake"
	"dormouse/provider"
)

// freeze holds the app still for a second, in which the engine has to have it in that state.
func (a *app) freeze(want provider.State) (time.Duration, error) {
	return a.Freeze(a.rig.Context(), func() error {
		time.Sleep(time.Second)
		equal(a.rig, "the frozen container", a.rig.engine.Container(a.name).State, want)
		return nil
	})
}

func refusing(refused fake.Op, err error) func(*app) {
	return func(a *app) {
		a.before = func(op fake.Op) error {
			if op == refused && a.count(op) == 1 {
				return err
			}
			return nil
		}
	}
}

func TestFreezeLeavesTheServiceAndItsIdleClockAlone(t *testing.T) {
	scenario(t, func(r *rig) {
		a := r.add("wiki")
		a.visit()
		events := len(r.eventTypes("wiki"))
		paused, err := a.freeze(provider.Paused)
		r.failsWith(err, nil)
		equal(r, "the pause", paused, time.Second)
		a.isAwake()
		equal(r, "events", len(r.eventTypes("wiki")), events)
		a.sleepsAfter(idle - time.Second)
	})
}

func TestFreezeWakesNothing(t *testing.T) {
	for method, state := range map[config.StopMethod]provider.State{config.Stop: provider.Stopped, config.Pause: provider.Paused} {
		scenario(t, func(r *rig) {
			a := r.add("wiki", by(method), found(state))
			paused, err := a.freeze(state)
			r.failsWith(err, nil)
			equal(r, "the pause", paused, 0)
			a.is(Napping, state)
			equal(r, "changes", a.count(fake.Start)+a.count(fake.Pause)+a.count(fake.Resume), 0)
		})
	}
}

func TestWakeWaitsForAFreeze(t *testing.T) {
	scenario(t, func(r *rig) {
		a := r.add("wiki")
		go a.freeze(provider.Stopped) //nolint:errcheck // the wait below shows that it ran
		synctest.Wait()
		r.within(a.visit(), time.Second)
	})
}

func TestSleepWaitsForAFreeze(t *testing.T) {
	scenario(t, func(r *rig) {
		a := r.add("wiki")
		a.visit()
		time.Sleep(idle - time.Second/2)
		_, err := a.freeze(provider.Paused)
		r.failsWith(err, nil)
		a.isAsleep()
	})
}

func TestFailedFreezeLeavesTheContainerRunning(t *testing.T) {
	failure := errors.New("a failure")
	scenario(t, func(r *rig) {
		a := r.add("wiki", refusing(fake.Pause, failure))
		a.visit()
		_, err := a.Freeze(r.Context(), func() error { r.Error("the files were read while the app ran"); return nil })
		r.failsWith(err, failure)
		a.isAwake()
		_, err = a.Freeze(r.Context(), func() error { return failure })
		r.failsWith(err, failure)
		a.isAwake()
	})
}

func TestFailedResumeIsReportedAndTriedAgain(t *testing.T) {
	scenario(t, func(r *rig) {
		a := r.add("wiki", refusing(fake.Resume, errors.New("a failure")))
		defer a.take().Return() // whose holder waits for the app, and asks for no other
		_, err := a.freeze(provider.Paused)
		r.failsWith(err, nil)
		equal(r, "a failure is reported", slices.Contains(r.eventTypes("wiki"), EventTrouble), true)
		a.isAwake()

		r.engine.SetState("wiki", provider.Paused)
		a.is(Napping, provider.Paused) // that pause is not ours to undo
	})
}

func TestEngineThatLeavesDuringAFreezeGetsNoClientSentToIt(t *testing.T) {
	scenario(t, func(r *rig) {
		a := r.add("wiki")
		defer a.take().Return()
		_, err := a.Freeze(r.Context(), func() error { r.engine.SetUnavailable(true); return nil })
		r.failsWith(err, nil)
		_, err = a.try()
		r.failsWith(err, ErrUnavailable)

		r.engine.SetUnavailable(false)
		time.Sleep(time.Second)
		a.isAwake()
	})
}

func TestPauseThatTakesEffectAfterFailingStrandsNoClient(t *testing.T) {
	scenario(t, func(r *rig) {
		a := r.add("wiki", by(config.Pause), refusing(fake.Pause, context.DeadlineExceeded))
		a.visit()
		time.Sleep(idle + time.Second)
		defer a.take().Return()
		r.engine.SetState("wiki", provider.Paused)
		a.isAwake()
	})
}

func TestWakeOutwaitsAnEngineThatWronglyCallsItPaused(t *testing.T) {
	scenario(t, func(r *rig) {
		a := r.add("wiki", found(provider.Paused))
		a.before = func(op fake.Op) error {
			if op == fake.Resume {
				return errors.New("cannot resume a running process")
			}
			return nil
		}
		time.AfterFunc(time.Second, func() { r.engine.SetState("wiki", provider.Running) })
		a.visit()
		a.isAwake()

		r.engine.SetState("wiki", provider.Paused) // and this time it is
		synctest.Wait()
		took, err := a.try()
		equal(r, "failed", err != nil, true)
		r.within(took, engineRetryTimeout)
	})
}

func TestFreezeFailsIfAPauseThatItReliedOnEnds(t *testing.T) {
	scenario(t, func(r *rig) {
		a := r.add("wiki", found(provider.Paused))
		_, err := a.Freeze(r.Context(), func() error {
			r.engine.SetState("wiki", provider.Running)
			return nil
		})
		equal(r, "failed", err != nil, true)
	})
}
