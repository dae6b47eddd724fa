package watcher

import (
	"cmp"
	"sync"
	"time"

	"dormouse/internal/syncx"
	"dormouse/provider"
)

const (
	// Processor use is averaged over a quarter of the idle timeout, within these bounds.
	minCPUWindow, maxCPUWindow = 250 * time.Millisecond, 10 * time.Second
	// cpuGlance is the last window before a sleep, short enough to show a job that has just begun.
	cpuGlance = time.Second
	cpuSignal = "processor use above idle_cpu"
)

// cpuGauge is the [Signal] of a container that computes, during one run. Where
// the engine will not tell, it counts as busy: a job is never cut off on a guess.
type cpuGauge struct {
	service   *Service
	run       *run
	meter     provider.Meter
	threshold float64
	glance    time.Duration

	mu         sync.Mutex // taken before the service's
	used       time.Duration
	read, busy time.Time
	reported   bool
}

func (s *Service) followCPU(r *run, meter provider.Meter) (last func() time.Time) {
	window := min(max(cmp.Or(s.terms().idleTimeout/4, maxCPUWindow), minCPUWindow), maxCPUWindow)
	g := &cpuGauge{service: s, run: r, meter: meter, threshold: s.spec.Sleep.IdleCPU, glance: min(window, cpuGlance)}
	s.watcher.spawn(func() {
		for syncx.Sleep(r.ctx, window) == nil {
			s.noteSignal(r, cpuSignal, g.sample())
		}
	})
	return g.last
}

func (g *cpuGauge) last() time.Time {
	asked := time.Now()
	if busy := g.sample(); !busy.Before(asked) || syncx.Sleep(g.run.ctx, g.glance) != nil {
		return busy
	}
	return g.sample()
}

// sample returns when the container was last seen busy.
func (g *cpuGauge) sample() time.Time {
	g.mu.Lock()
	defer g.mu.Unlock()
	if time.Since(g.read) < g.glance { // over less, one timer's tick looks like work
		return g.busy
	}
	usage, err := g.service.usage(g.run.ctx, g.meter)
	now := time.Now()
	if err != nil {
		g.busy = now
		g.report(err)
		return now
	}
	if spent := usage.CPU - g.used; !g.read.IsZero() && (spent < 0 || float64(spent) > g.threshold*float64(now.Sub(g.read))) {
		g.busy = now
	}
	g.used, g.read, g.reported = usage.CPU, now, false
	return g.busy
}

// report tells of the first of a row of failed readings.
func (g *cpuGauge) report(err error) {
	s := g.service
	s.locked(func() {
		if !g.reported && s.run == g.run && s.state == Ready {
			g.reported = true
			s.emit(Event{Type: EventTrouble, Message: "stays awake while its processor use cannot be read", Err: err})
		}
	})
}
