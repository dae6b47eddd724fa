// Package history keeps the last day of each service: when it was awake, when
// it slept, and how long its wakes took.
package history

import (
	"slices"
	"sync"
	"time"

	"dormouse/provider"
	"dormouse/watcher"
)

const (
	// Window is how far back the history goes.
	Window = 24 * time.Hour
	// maxServices bounds the services that have a history, those that are gone included.
	maxServices = 20_000
	// memoryFigure names the figure of an event that says how much memory a container used before it was stopped.
	memoryFigure = "memory_bytes"
)

// History is the last day of all services. Its zero value is ready to use.
type History struct {
	mu     sync.Mutex
	tracks map[string]*track
}

// Day is the last day of one service.
type Day struct {
	// Spans are in order. Nothing is known of the time between them.
	Spans []Span
	// Wakes are the latest wakes, oldest first.
	Wakes []Wake
	Totals
}

// Totals are the sums over the spans of a day.
type Totals struct {
	Awake, Asleep time.Duration
	// FreedBytes is the memory that sleep gave back, averaged over the time that is known.
	FreedBytes int64
}

// Observe records the wake or sleep that an event reports, and ignores other events.
func (h *History) Observe(e watcher.Event) {
	h.mu.Lock()
	defer h.mu.Unlock()
	switch e.Type {
	case watcher.EventWakingDependency, watcher.EventStarting:
		h.trackLocked(e.Service).beginWake(e.Time)
	case watcher.EventReady, watcher.EventError:
		h.trackLocked(e.Service).endWake(e)
	case watcher.EventFoundAwake:
		h.trackLocked(e.Service).beginSpan(Span{From: e.Time})
	case watcher.EventNapping, watcher.EventFoundAsleep:
		h.trackLocked(e.Service).beginSpan(Span{From: e.Time, Asleep: 1, FreedBytes: e.Figures[memoryFigure]})
	default:
	}
}

// Reconcile brings the history in line with the statuses of all present services, which were read no
// earlier than at. It ends the open spans of the other services, and drops what is older than [Window].
// Events are not enough: they can be missed, and a service that appears asleep, or is removed, emits none.
func (h *History) Reconcile(at time.Time, present []watcher.Status) {
	h.mu.Lock()
	defer h.mu.Unlock()
	listed := make(map[string]bool, len(present))
	for _, s := range present {
		listed[s.Name] = true
		asleep := s.State == watcher.Napping || s.State == watcher.Failed && s.Container != provider.Running
		h.trackLocked(s.Name).applyStatus(at, s.Since, asleep)
	}
	for name, t := range h.tracks {
		gone := !listed[name] && !t.changedAfter(at)
		if gone {
			t.endSpan(at)
		}
		t.dropUntil(at.Add(-Window))
		// A service that is gone without ever having been listed is a pool's warm container, whose name never comes back.
		if len(t.Spans) == 0 || gone && !t.Listed {
			delete(h.tracks, name)
		}
	}
}

// Day returns a service's history for the [Window] that ends at now, or the zero Day if it has none.
func (h *History) Day(service string, now time.Time) (d Day) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if t := h.tracks[service]; t != nil {
		d = Day{Spans: slices.Collect(t.spansOfDay(now)), Wakes: slices.Clone(t.Wakes), Totals: t.totals(now)}
	}
	return d
}

// Sum adds up the services' totals for the [Window] that ends at now. since is when the earliest of
// their spans begins, or now if they have none.
func (h *History) Sum(services []string, now time.Time) (sum Totals, since time.Time) {
	h.mu.Lock()
	defer h.mu.Unlock()
	since = now
	for _, name := range services {
		t := h.tracks[name]
		if t == nil {
			continue
		}
		day := t.totals(now)
		sum = Totals{sum.Awake + day.Awake, sum.Asleep + day.Asleep, sum.FreedBytes + day.FreedBytes}
		for first := range t.spansOfDay(now) {
			since = earliest(since, first.From)
			break
		}
	}
	return sum, since
}

// trackLocked returns a service's track, which it creates if need be. Once there are
// maxServices tracks, a new track is returned but not kept.
func (h *History) trackLocked(service string) *track {
	t := h.tracks[service]
	if t != nil {
		return t
	}
	if h.tracks == nil {
		h.tracks = map[string]*track{}
	}
	t = new(track)
	if len(h.tracks) < maxServices {
		h.tracks[service] = t
	}
	return t
}

func earliest(times ...time.Time) time.Time {
	return slices.MinFunc(times, time.Time.Compare)
}

func latest(times ...time.Time) time.Time {
	return slices.MaxFunc(times, time.Time.Compare)
}
