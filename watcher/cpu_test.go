package watcher

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"dormouse/config"
	"dormouse/internal/syncx"
	"dormouse/provider"
)

const appMemory = 64 << 20

type metered struct {
	provider.Runtime
	app *app
}

func (m metered) Usage(ctx context.Context, _ string) (provider.Usage, error) {
	if err := syncx.Sleep(ctx, m.app.usageTakes); err != nil {
		return provider.Usage{}, err
	}
	cpu, err := m.app.cpu()
	return provider.Usage{CPU: cpu, Memory: appMemory}, err
}

// computes sets a threshold of half a core. used gives the seconds of CPU time so far.
func computes(used func() float64) func(*app) {
	return func(a *app) {
		a.spec.Sleep.IdleCPU = 0.5
		a.cpu = func() (time.Duration, error) { return time.Duration(used() * float64(time.Second)), nil }
	}
}

// job uses a share of one core between two times.
func (r *rig) job(share float64, from, to time.Duration) func(*app) {
	return computes(func() float64 { return share * (min(max(time.Since(r.began), from), to) - from).Seconds() })
}

func TestCPUUseUnderTheThresholdIsIdle(t *testing.T) {
	scenario(t, func(r *rig) {
		a := r.add("a", r.job(0.4, 0, never))
		a.visit()
		a.sleepsAfter(idle + finalCPUWindow)
	})
}

func TestJobKeepsItAwakeUntilOneTimeoutAfterItsEnd(t *testing.T) {
	scenario(t, func(r *rig) {
		a := r.add("a", r.job(0.6, 0, time.Hour))
		a.visit()
		time.Sleep(time.Hour)
		a.isKeptAwakeBy(cpuActivity + ", 0s ago")
		a.sleepsAfter(idle + finalCPUWindow)
	})
}

func TestJobThatHasJustBegunIsNotCutOff(t *testing.T) {
	scenario(t, func(r *rig) {
		a := r.add("a", r.job(1, idle-time.Second, never)) // too little to raise the average
		a.visit()
		time.Sleep(time.Hour)
		a.isAwake()
	})
}

func TestUnreadableUseKeepsItAwakeAndIsReportedOnce(t *testing.T) {
	scenario(t, func(r *rig) {
		a := r.add("a", r.job(0, 0, 0), func(a *app) {
			a.cpu = func() (time.Duration, error) {
				if time.Since(r.began) <= time.Hour {
					return 0, errors.New("forbidden")
				}
				return 0, nil
			}
		})
		a.visit()
		time.Sleep(time.Hour)
		a.sleepsAfter(idle + finalCPUWindow)
		equal(r, "reports", len(slices.DeleteFunc(r.eventTypes("a"), func(e EventType) bool { return e != EventTrouble })), 1)
	})
}

func TestUseIsReadRarelyAndOnlyWhileAwake(t *testing.T) {
	scenario(t, func(r *rig) {
		var readings atomic.Int64
		a := r.add("a", computes(func() float64 { readings.Add(1); return 0 }), func(a *app) { a.spec.Sleep.IdleTimeout = 0 })
		a.visit()
		time.Sleep(10*maxCPUWindow + time.Second)
		equal(r, "readings", readings.Load(), 10)
		r.failsWith(a.Sleep(r.Context()), nil)
		a.isAsleep()
		readings.Store(0)
		time.Sleep(time.Hour)
		equal(r, "readings while asleep", readings.Load(), 0)
	})
}

func TestMemoryCountsAsFreedByAStopAlone(t *testing.T) {
	scenario(t, func(r *rig) {
		a := r.add("a", r.job(0, 0, 0), by(config.Pause), pausesThenStops)
		a.visit()
		time.Sleep(2 * idle)
		a.isPaused()
		equal(r, "freed by a pause", a.Status().Freed, 0)
		time.Sleep(stopAfter)
		equal(r, "freed by a stop", a.Status().Freed, appMemory)
		a.visit()
		equal(r, "freed while awake", a.Status().Freed, 0)
	})
}
