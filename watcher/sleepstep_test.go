package watcher

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"dormouse/config"
	"dormouse/internal/syncx"
	"dormouse/internal/testenv/fake"
	"dormouse/provider"
)

const stopAfter = time.Hour

func pausesThenStops(a *app) { a.spec.Sleep.StopAfter = stopAfter }

func (a *app) isPaused() { a.rig.Helper(); a.is(Napping, provider.Paused) }

// stopsAfter checks that the paused app is stopped after d, and no sooner.
func (a *app) stopsAfter(d time.Duration) {
	a.rig.Helper()
	time.Sleep(d - time.Millisecond)
	a.isPaused()
	time.Sleep(time.Millisecond)
	a.isAsleep()
}

func TestServicePausesThenStopsCountingFromTheLastUse(t *testing.T) {
	scenario(t, func(r *rig) {
		a := r.add("a", pausesThenStops, boots(time.Second))
		a.visit()
		time.Sleep(stopAfter / 2)
		a.isPaused()
		equal(r, "wait for a resume", a.visit(), 0)
		a.stopsAfter(stopAfter)
		equal(r, "resumes, the last so that it can take the signal", a.count(fake.Resume), 2)
		equal(r, "timer", a.idle.timer, nil)
		r.within(a.visit(), time.Second)
	})
}

func TestStopAfterStopsAContainerThatIsFoundPaused(t *testing.T) {
	scenario(t, func(r *rig) { r.add("a", pausesThenStops, found(provider.Paused)).stopsAfter(stopAfter) })
}

func TestPauseIsSkippedIfTheStopIsDueToo(t *testing.T) {
	scenario(t, func(r *rig) {
		a := r.add("a", func(a *app) { a.spec.Sleep.StopAfter = idle / 2 })
		a.visit()
		a.sleepsAfter(idle)
		equal(r, "pauses", a.count(fake.Pause), 0)
	})
}

func TestClientDuringTheStopAfterAPauseIsServed(t *testing.T) {
	scenario(t, func(r *rig) {
		a := r.add("a", pausesThenStops, takes(fake.Stop, 10*time.Second))
		a.visit()
		time.Sleep(stopAfter + time.Second)
		equal(r, "wait", a.visit(), 9*time.Second)
		a.isAwake()
	})
}

func TestFailedStopAfterAPauseIsTriedAgain(t *testing.T) {
	scenario(t, func(r *rig) {
		a := r.add("a", pausesThenStops, func(a *app) {
			a.before = func(op fake.Op) error {
				if (op == fake.Stop || op == fake.Resume) && a.count(op) == 1 {
					return errors.New("stuck")
				}
				return nil
			}
		})
		a.visit()
		a.stopsAfter(stopAfter + sleepRetryDelay)
	})
}

func TestDependenciesFollowEachSleepStep(t *testing.T) {
	for name, booked := range map[string]time.Duration{"step by step": 0, "in one step": 2 * stopAfter} {
		t.Run(name, func(t *testing.T) {
			scenario(t, func(r *rig) {
				disk := r.add("disk", unlabelled)
				db := r.add("db", unlabelled, needs(disk, config.Started))
				a := r.add("a", pausesThenStops, needs(db, config.Started), func(a *app) {
					a.before = func(op fake.Op) error {
						if op == fake.Stop {
							equal(r, "the database as the app shuts down", r.engine.Container("db").State, provider.Running)
						}
						return nil
					}
				})
				r.failsWith(a.Book(r.Context(), config.Healthy, booked), nil)
				time.Sleep(2 * idle)
				if booked == 0 {
					disk.isPaused()
				}
				time.Sleep(3 * stopAfter)
				a.isAsleep()
				db.isAsleep()
				disk.isAsleep()
			})
		})
	}
}

// extraStep is a sleep step between the pause and the stop, which only takes time.
type extraStep struct {
	delay, takes time.Duration
	cancellable  bool
	err          error

	begun, finished, cancelled atomic.Int32
}

// addStep adds the step for all services that are paused first.
func (r *rig) addStep(e *extraStep) *extraStep {
	r.watcher.sleepSteps = func(settings config.Sleep) []sleepStep {
		step := sleepStep{state: provider.Paused, action: e.run, cancellable: e.cancellable}
		if settings.Method() == config.Pause {
			step.delay = e.delay
		}
		return slices.Insert(sleepSteps(settings), 1, step)
	}
	return e
}

func (e *extraStep) run(_ *Service, ctx context.Context, _ config.Sleep) error { //nolint:revive // the shape of an action
	e.begun.Add(1)
	if err := syncx.Sleep(ctx, e.takes); err != nil {
		e.cancelled.Add(1)
		return err
	}
	e.finished.Add(1)
	return e.err
}

func (e *extraStep) has(r *rig, begun, finished, cancelled int32) {
	r.Helper()
	synctest.Wait()
	equal(r, "steps begun, finished and cancelled", [3]int32{e.begun.Load(), e.finished.Load(), e.cancelled.Load()}, [3]int32{begun, finished, cancelled})
}

const extraDelay, extraTakes = 10 * time.Minute, 10 * time.Second

func TestAddedStepIsTakenOnceInEachSleep(t *testing.T) {
	for _, cancellable := range []bool{false, true} {
		scenario(t, func(r *rig) {
			step := r.addStep(&extraStep{delay: extraDelay, takes: extraTakes, cancellable: cancellable})
			a := r.add("a", pausesThenStops)
			a.visit()
			time.Sleep(extraDelay - time.Millisecond)
			step.has(r, 0, 0, 0)
			time.Sleep(extraDelay)
			step.has(r, 1, 1, 0)
			a.visit()
			a.stopsAfter(stopAfter)
			step.has(r, 2, 2, 0)
		})
	}
}

func TestLeaseCancelsOnlyACancellableStep(t *testing.T) {
	for _, test := range []struct {
		cancellable         bool
		state               State
		wait                time.Duration
		finished, cancelled int32
	}{{true, Napping, 0, 0, 1}, {false, Stopping, extraTakes, 1, 0}} {
		scenario(t, func(r *rig) {
			step := r.addStep(&extraStep{delay: extraDelay, takes: extraTakes, cancellable: test.cancellable})
			a := r.add("a", pausesThenStops)
			a.visit()
			time.Sleep(extraDelay)
			a.is(test.state, provider.Paused)
			equal(r, "wait", a.visit(), test.wait)
			step.has(r, 1, test.finished, test.cancelled)
			equal(r, "warnings", r.failureMessages("a"), "")
		})
	}
}

func TestCancellableStepEndsWhenItIsOvertaken(t *testing.T) {
	for name, overtake := range map[string]func(*app){
		"by the next step":   func(a *app) { a.stopsAfter(stopAfter - extraDelay) },
		"by an outside stop": func(a *app) { a.rig.engine.SetState("a", provider.Stopped) },
		"by removal":         func(a *app) { a.Remove() },
	} {
		t.Run(name, func(t *testing.T) {
			scenario(t, func(r *rig) {
				step := r.addStep(&extraStep{delay: extraDelay, takes: never, cancellable: true})
				a := r.add("a", pausesThenStops)
				a.visit()
				time.Sleep(extraDelay)
				step.has(r, 1, 0, 0)
				overtake(a)
				step.has(r, 1, 0, 1)
			})
		})
	}
}

func TestCancellableStepFollowsThePauseAndReportsItsFailureOnce(t *testing.T) {
	scenario(t, func(r *rig) {
		step := r.addStep(&extraStep{delay: idle / 2, cancellable: true, err: errors.New("stuck")})
		a := r.add("a", pausesThenStops)
		a.visit()
		time.Sleep(idle)
		a.isPaused()
		step.has(r, 1, 1, 0)
		a.stopsAfter(stopAfter - idle)
		equal(r, "warnings", r.failureMessages("a"), "could not be put to sleep")
	})
}
