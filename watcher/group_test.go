package watcher

import (
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"dormouse/config"
	"dormouse/internal/testenv/fake"
	"dormouse/provider"
)

// inGroup makes a member that stays awake for a day, unless it has to make room.
func inGroup(limit int) func(*app) {
	return func(a *app) {
		a.spec.Sleep.Group, a.spec.Sleep.MaxAwake, a.spec.Sleep.IdleTimeout = "gpu", limit, 24*time.Hour
	}
}

func (r *rig) failsSaying(err error, want string) {
	r.Helper()
	if !strings.Contains(fmt.Sprint(err), want) {
		r.Errorf("error = %v; want one that says %q", err, want)
	}
}

// visitInTurn leaves the first of the apps the least recently used.
func visitInTurn(apps ...*app) {
	for _, a := range apps {
		a.visit()
		time.Sleep(2 * time.Second)
	}
}

func TestLeastRecentlyUsedMakesRoom(t *testing.T) {
	scenario(t, func(r *rig) {
		a, b, c := r.add("a", inGroup(2)), r.add("b", inGroup(5), takes(fake.Stop, time.Second)), r.add("c", inGroup(0))
		outsider := r.add("outsider")
		visitInTurn(outsider, a, b, a)
		equal(r, "wait, for the stop to finish", c.visit(), time.Second)
		b.isAsleep()
		outsider.isAwake()
		time.Sleep(time.Hour)
		a.isAwake()
		c.isAwake()
	})
}

func TestBusyMemberIsNeverCutOff(t *testing.T) {
	const busy = 100 * time.Second
	for name, occupy := range map[string]func(*rig){
		"a client":      func(r *rig) { time.AfterFunc(busy, r.add("a", inGroup(1)).take().Return) },
		"a timed lease": func(r *rig) { r.add("a", inGroup(1)).book(busy) },
		"a job":         func(r *rig) { r.add("a", inGroup(1), r.job(1, 0, busy)).visit() },
		"its hours": func(r *rig) {
			time.Sleep(time.Hour - busy)
			r.add("a", inGroup(1), awake(0, 1))
		},
		"a dependent's client": func(r *rig) {
			time.AfterFunc(busy, r.add("front", needs(r.add("a", inGroup(1)), config.Started)).take().Return)
		},
	} {
		t.Run(name, func(t *testing.T) {
			scenario(t, func(r *rig) {
				occupy(r)
				if took := r.add("b", inGroup(1)).visit(); took < busy || took > busy+2*(evictionIdleTimeout+finalCPUWindow) {
					r.Errorf("b waited %s; want a moment over %s", took, busy)
				}
				r.apps["a"].isAsleep()
			})
		})
	}
}

func TestIdleMemberMakesRoomBeforeAnOlderBusyOne(t *testing.T) {
	scenario(t, func(r *rig) {
		a, b, c := r.add("a", inGroup(2)), r.add("b", inGroup(2)), r.add("c", inGroup(2))
		a.take()
		visitInTurn(b, c)
		a.isAwake()
		b.isAsleep()
	})
}

func TestWaitForAPlaceEndsSayingWhoIsInTheWay(t *testing.T) {
	scenario(t, func(r *rig) {
		a, b := r.add("a", inGroup(1)), r.add("b", inGroup(1))
		hasty := r.add("hasty", inGroup(1), func(a *app) { a.spec.Sleep.WakeTimeout = time.Second })
		lease := a.take()
		time.AfterFunc(time.Second, func() {
			equal(r, "waiting for", b.Status().WaitingFor, `its awake group "gpu" is full with a`)
			_, err := hasty.try()
			r.failsSaying(err, `others are ahead of it for a place in its awake group "gpu"`)
		})
		_, err := b.try()
		r.failsWith(err, ErrTimeout)
		r.failsSaying(err, "full with a; wait for those, or raise max_awake")
		equal(r, "crashes", b.Status().Crashes+hasty.Status().Crashes, 0)

		lease.Return()
		time.Sleep(time.Hour)
		a.isAwake() // nobody wants its place any more
	})
}

func TestCrowdTakesTurns(t *testing.T) {
	scenario(t, func(r *rig) {
		var members []*app
		for i := range 8 {
			members = append(members, r.add(fmt.Sprint(i), inGroup(2), boots(time.Second), takes(fake.Stop, time.Second)))
		}
		var clients sync.WaitGroup
		for _, a := range members {
			clients.Go(func() {
				_, err := a.try()
				r.failsWith(err, nil)
			})
		}
		clients.Wait()
		time.Sleep(time.Hour)
		stops := 0
		for _, a := range members {
			equal(r, "starts", a.count(fake.Start), 1)
			stops += a.count(fake.Stop)
		}
		equal(r, "stops", stops, len(members)-2)
	})
}

func TestPauseMakesRoomOnlyWithoutStopAfter(t *testing.T) {
	scenario(t, func(r *rig) {
		a, b := r.add("a", inGroup(1), by(config.Pause)), r.add("b", inGroup(1), pausesThenStops)
		visitInTurn(a, b)
		a.isPaused()
		r.failsWith(b.Sleep(r.Context()), nil)
		b.isPaused()
		a.visit()
		b.isAsleep()
	})
}

func TestMemberStartedByHandTakesAPlace(t *testing.T) {
	scenario(t, func(r *rig) {
		a, b := r.add("a", inGroup(1)), r.add("b", inGroup(1))
		visitInTurn(a)
		r.engine.SetState("b", provider.Running)
		a.isAsleep()
		b.isAwake()
	})
}

func TestIdleDependentSleepsSoThatAMemberCan(t *testing.T) {
	scenario(t, func(r *rig) {
		a, b, c := r.add("a", inGroup(2)), r.add("b", inGroup(2)), r.add("c", inGroup(2))
		front := r.add("front", needs(a, config.Started), takes(fake.Stop, time.Second))
		visitInTurn(front, b)
		equal(r, "wait", c.visit(), time.Second)
		front.isAsleep()
		a.isAsleep()
		b.isAwake()
	})
}

func TestDependentThatNeverSleepsKeepsAMembersPlace(t *testing.T) {
	scenario(t, func(r *rig) {
		a, b := r.add("a", inGroup(1)), r.add("b", inGroup(1))
		front := r.add("front", needs(a, config.Started), func(a *app) { a.spec.Sleep.IdleTimeout = 0 })
		front.visit()
		_, err := b.try()
		r.failsWith(err, ErrTimeout)
		front.isAwake()
	})
}

func TestWakeThatCanNeverFitFailsAtOnce(t *testing.T) {
	for name, build := range map[string]func(*rig) *app{
		"a member and its dependency": func(r *rig) *app {
			return r.add("app", inGroup(1), needs(r.add("db", inGroup(1)), config.Started))
		},
		"two dependencies": func(r *rig) *app {
			return r.add("app", needs(r.add("a", inGroup(1)), config.Started), needs(r.add("b", inGroup(1)), config.Started))
		},
	} {
		t.Run(name, func(t *testing.T) {
			scenario(t, func(r *rig) {
				took, err := build(r).try()
				r.failsSaying(err, "raise max_awake, or take dependencies out of the group")
				equal(r, "wait", took, 0)
			})
		})
	}
}

func TestWakesThatHoldEachOthersPlacesDoNotDeadlock(t *testing.T) {
	scenario(t, func(r *rig) {
		pair := func(name string) *app {
			return r.add(name, inGroup(2), needs(r.add(name+"-db", inGroup(2), boots(time.Second)), config.Healthy))
		}
		first, second := pair("first"), pair("second")
		time.AfterFunc(time.Second/2, func() {
			_, err := second.try()
			r.failsSaying(err, "full with first-db, second-db")
		})
		equal(r, "the first is served soon", first.visit() < 5*time.Second, true)
		equal(r, "and the second at its next try", second.visit() < 5*time.Second, true)
	})
}

func TestWakeThatTimedOutKeepsItsPlaceUntilTheEngineHasBeenAsked(t *testing.T) {
	scenario(t, func(r *rig) {
		slow := r.add("slow", inGroup(1), func(a *app) {
			a.spec.Sleep.WakeTimeout = 2 * time.Second
			a.slow = map[fake.Op]time.Duration{fake.Start: 1500 * time.Millisecond, fake.Inspect: time.Second}
		})
		next := r.add("next", inGroup(1), func(a *app) {
			a.before = func(op fake.Op) error {
				if op == fake.Start {
					equal(r, "the slow one's container", r.engine.Container("slow").State, provider.Stopped)
				}
				return nil
			}
		})
		var clients sync.WaitGroup
		for at, a := range map[time.Duration]*app{0: slow, time.Second: next, 2100 * time.Millisecond: slow} {
			clients.Go(func() {
				time.Sleep(at)
				_, _ = a.try() // the slow one's may fail
			})
		}
		clients.Wait()
		next.isAwake()
	})
}
