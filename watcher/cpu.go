package watcher

import (
	"cmp"
	"sync"
	"time"

	"dormouse/internal/syncx"
)

const (
	// CPU use is averaged over a quarter of the idle timeout, within these bounds.
	minCPUWindow, maxCPUWindow = 250 * time.Millisecond, 10 * time.Second
	// finalCPUWindow is the last window before a sleep. It is short enough to show a job that has just begun.
	finalCPUWindow = time.Second
	cpuActivity    = "processor use above idle_cpu"
)

// cpuMonitor is the activity signal for a container's CPU use during one run. While the engine
// does not report the use, the container counts as busy, so that a job is never cut off on a guess.
type cpuMonitor struct {
	service     *Service
	run         *run
	threshold   float64
	finalWindow time.Duration

	mu              sync.Mutex
	cpuTime         time.Duration // as of sampledAt
	sampledAt       time.Time
	busyAt          time.Time
	failureReported bool
}

// startCPUMonitorLocked returns a monitor that samples the container's CPU use until the run
// ends, and that restarts the idle clock whenever the use is above the threshold.
func (s *Service) startCPUMonitorLocked(r *run) *cpuMonitor {
	window := min(max(cmp.Or(s.sleepSettingsLocked().IdleTimeout/4, maxCPUWindow), minCPUWindow), maxCPUWindow)
	m := &cpuMonitor{service: s, run: r, threshold: s.spec.Sleep.IdleCPU, finalWindow: min(window, finalCPUWindow)}
	s.watcher.background.Go(func() {
		for syncx.Sleep(r.ctx, window) == nil {
			s.recordSignal(r, cpuActivity, m.sample())
		}
	})
	return m
}

// lastBusyAt returns when the container was last busy. Unless a sample shows it
// to be busy now, it first measures for one more, short window.
func (m *cpuMonitor) lastBusyAt() time.Time {
	calledAt := time.Now()
	if busyAt := m.sample(); !busyAt.Before(calledAt) || syncx.Sleep(m.run.ctx, m.finalWindow) != nil {
		return busyAt
	}
	return m.sample()
}

// sample reads the container's CPU use, unless it has been read within finalWindow, and returns when the container was last
// seen busy. A failed reading counts as busy, and the first of a series emits an event if the service is Ready.
func (m *cpuMonitor) sample() time.Time {
	m.mu.Lock()
	defer m.mu.Unlock()
	if time.Since(m.sampledAt) < m.finalWindow { // over a shorter time, a single timer of the app looks like work
		return m.busyAt
	}
	s := m.service
	usage, err := s.engine.usage(m.run.ctx)
	now := time.Now()
	if err != nil {
		m.busyAt = now
		s.withLock(func() {
			if !m.failureReported && s.run == m.run && s.state == Ready {
				m.failureReported = true
				s.emitTroubleLocked("stays awake while its processor use cannot be read", err)
			}
		})
		return now
	}
	if spent := usage.CPU - m.cpuTime; !m.sampledAt.IsZero() && (spent < 0 || float64(spent) > m.threshold*float64(now.Sub(m.sampledAt))) {
		m.busyAt = now
	}
	m.cpuTime, m.sampledAt = usage.CPU, now
	m.failureReported = false
	return m.busyAt
}
