package watcher

import (
	"context"
	"sync"
	"testing"
	"time"
)

// fakeSignal is a signal that takes a while to respond.
type fakeSignal struct {
	slow time.Duration

	mu            sync.Mutex
	last          time.Time
	asked, active int
}

func (p *fakeSignal) withLock(f func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	f()
}

func (p *fakeSignal) recordActivity() { p.withLock(func() { p.last = time.Now() }) }

func (p *fakeSignal) of(a *app) {
	a.spec.Signal = func(awake context.Context) func() time.Time {
		p.withLock(func() { p.active++ })
		context.AfterFunc(awake, func() { p.withLock(func() { p.active-- }) })
		return func() (last time.Time) {
			p.withLock(func() { p.asked++ })
			time.Sleep(p.slow)
			p.withLock(func() { last = p.last })
			return last
		}
	}
}

func (p *fakeSignal) has(r *rig, active, asked int) {
	r.Helper()
	p.withLock(func() { equal(r, "signals active, and times asked", [2]int{p.active, p.asked}, [2]int{active, asked}) })
}

func TestSignalPutsOffSleepAndIsAskedOnlyWhenThatIsDue(t *testing.T) {
	scenario(t, func(r *rig) {
		p := new(fakeSignal)
		a := r.add("a", p.of)
		p.has(r, 0, 0)
		a.visit()
		time.Sleep(idle / 2)
		p.recordActivity()
		p.has(r, 1, 0)
		a.sleepsAfter(idle)
		p.has(r, 0, 2)

		p.recordActivity()
		time.Sleep(time.Hour)
		a.isAsleep()
		a.visit()
		a.sleepsAfter(idle)
		p.has(r, 0, 3)
	})
}

func TestLeaseNeitherWaitsForASlowSignalNorLosesToIt(t *testing.T) {
	scenario(t, func(r *rig) {
		p := &fakeSignal{slow: 10 * time.Second}
		a := r.add("a", p.of)
		a.visit()
		time.Sleep(idle + time.Second)
		p.has(r, 1, 1)
		equal(r, "the wait", a.visit(), 0)
		a.sleepsAfter(idle + p.slow)
	})
}

func TestSignalOfAnEarlierWakeCannotEndALaterOne(t *testing.T) {
	scenario(t, func(r *rig) {
		p := &fakeSignal{slow: 3 * idle}
		a := r.add("a", p.of)
		a.visit()
		time.Sleep(idle + time.Second)
		r.failsWith(a.Sleep(r.Context()), nil) // without waiting for the signal
		a.visit()
		a.sleepsAfter(idle + p.slow)
	})
}
