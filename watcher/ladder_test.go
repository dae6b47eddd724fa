package watcher

import (
	"errors"
	"testing"
	"time"

	"dormouse/config"
	"dormouse/internal/testenv/fake"
	"dormouse/provider"
)

const stopAfter = time.Hour

func ladder(a *app) { a.spec.Sleep.StopAfter = stopAfter }

func (a *app) isPaused() { a.rig.Helper(); a.is(Napping, provider.Paused) }

// stopsAfter checks that the paused app is stopped after d, and no sooner.
func (a *app) stopsAfter(d time.Duration) {
	a.rig.Helper()
	time.Sleep(d - time.Millisecond)
	a.isPaused()
	time.Sleep(time.Millisecond)
	a.isAsleep()
}

func TestLadderPausesThenStopsCountingFromTheLastUse(t *testing.T) {
	scenario(t, func(r *rig) {
		a := r.add("a", ladder, boots(time.Second))
		a.visit()
		time.Sleep(stopAfter / 2)
		a.isPaused()
		equal(r, "wait for a resume", a.visit(), 0)
		a.stopsAfter(stopAfter)
		equal(r, "resumes, the last so that it can take the signal", a.count(fake.Resume), 2)
		equal(r, "timer", a.timer, nil)
		r.within(a.visit(), time.Second)
	})
}

func TestLadderStopsWhatItFindsPaused(t *testing.T) {
	scenario(t, func(r *rig) { r.add("a", ladder, found(provider.Paused)).stopsAfter(stopAfter) })
}

func TestLadderSkipsAPauseThatIsOverdue(t *testing.T) {
	scenario(t, func(r *rig) {
		a := r.add("a", func(a *app) { a.spec.Sleep.StopAfter = idle / 2 })
		a.visit()
		a.sleepsAfter(idle)
		equal(r, "pauses", a.count(fake.Pause), 0)
	})
}

func TestClientDuringTheLaddersStopIsServed(t *testing.T) {
	scenario(t, func(r *rig) {
		a := r.add("a", ladder, takes(fake.Stop, 10*time.Second))
		a.visit()
		time.Sleep(stopAfter + time.Second)
		equal(r, "wait", a.visit(), 9*time.Second)
		a.isAwake()
	})
}

func TestLadderTriesAFailedStopAgain(t *testing.T) {
	scenario(t, func(r *rig) {
		a := r.add("a", ladder, func(a *app) {
			a.before = func(op fake.Op) error {
				if (op == fake.Stop || op == fake.Resume) && a.count(op) == 1 {
					return errors.New("stuck")
				}
				return nil
			}
		})
		a.visit()
		a.stopsAfter(stopAfter + sleepRetryPause)
	})
}

func TestDependenciesFollowDownTheLadder(t *testing.T) {
	for name, booked := range map[string]time.Duration{"rung by rung": 0, "in one step": 2 * stopAfter} {
		t.Run(name, func(t *testing.T) {
			scenario(t, func(r *rig) {
				disk := r.add("disk", unlabelled)
				db := r.add("db", unlabelled, needs(disk, config.Started))
				a := r.add("a", ladder, needs(db, config.Started), func(a *app) {
					a.before = func(op fake.Op) error {
						if op == fake.Stop {
							equal(r, "the database as the app shuts down", r.engine.Container("db").State, provider.Running)
						}
						return nil
					}
				})
				r.failsWith(a.Book(r.Context(), config.Healthy, booked), nil)
				if time.Sleep(2 * idle); booked == 0 {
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
