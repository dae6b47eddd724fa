package history

import (
	"cmp"
	"iter"
	"slices"
	"time"

	"dormouse/watcher"
)

const (
	// maxSpans bounds a service's spans. The newest exactSpans of them are never merged.
	maxSpans, exactSpans = 128, 32
	maxWakes             = 12
)

// Span is a period in a service's day.
type Span struct {
	From, To time.Time
	// Asleep is the share of the span in which the service slept: 0 or 1, unless short spans were merged into it.
	Asleep float64
	// FreedBytes is the memory that sleep gave back, on average.
	FreedBytes int64
}

func (s Span) length() time.Duration { return s.To.Sub(s.From) }

// Wake is one attempt to wake a service.
type Wake struct {
	Ended  time.Time
	Took   time.Duration
	Failed bool
}

// track is one service's history. Its exported fields are stored in a checkpoint.
type track struct {
	// The last of Spans has a zero To while it is open.
	Spans []Span
	Wakes []Wake
	// Listed is set once [History.Reconcile] has been given the service.
	Listed bool
	// wakeBegan is when the wake under way began.
	wakeBegan time.Time
}

// openSpan returns the span that has not ended yet, or nil if there is none.
func (t *track) openSpan() *Span {
	if n := len(t.Spans); n > 0 && t.Spans[n-1].To.IsZero() {
		return &t.Spans[n-1]
	}
	return nil
}

// changedAfter reports whether the open span began after at.
func (t *track) changedAfter(at time.Time) bool {
	return t.openSpan() != nil && t.openSpan().From.After(at)
}

// beginSpan ends the open span and appends next, unless next only continues the open span. The new span begins no earlier
// than the span before it ends. A span of sleep also forgets the wake under way. Beyond maxSpans, it calls shrink.
func (t *track) beginSpan(next Span) {
	if next.Asleep == 1 {
		t.wakeBegan = time.Time{}
	}
	if open := t.openSpan(); open != nil {
		if open.Asleep == next.Asleep && (next.FreedBytes == 0 || next.FreedBytes == open.FreedBytes) {
			return
		}
		next.From = latest(next.From, open.From)
	}
	// Spans follow the wall clock, which unlike the monotonic one outlasts the process.
	next.From = next.From.Round(0)
	t.endSpan(next.From)
	if n := len(t.Spans); n > 0 {
		next.From = latest(next.From, t.Spans[n-1].To)
	}
	if t.Spans = append(t.Spans, next); len(t.Spans) > maxSpans {
		t.shrink()
	}
}

// endSpan ends the open span, if there is one, at the given time. A span without length is removed.
func (t *track) endSpan(at time.Time) {
	if open := t.openSpan(); open != nil {
		open.To = at.Round(0)
		if open.length() <= 0 {
			t.Spans = t.Spans[:len(t.Spans)-1]
		}
	}
}

// applyStatus marks the track as listed, and records that the service has been asleep, or awake, from
// since on. That status was read at the time at, and is ignored if a later event has changed the track.
func (t *track) applyStatus(at, since time.Time, asleep bool) {
	t.Listed = true
	if t.changedAfter(at) {
		return
	}
	next := Span{From: since}
	if asleep {
		next.Asleep = 1
		// A sleep that outlasts a restart of dormouse still frees the same memory.
		if n := len(t.Spans); n > 0 && t.Spans[n-1].Asleep == 1 {
			next.FreedBytes = t.Spans[n-1].FreedBytes
		}
	}
	t.beginSpan(next)
}

// beginWake records that the service is awake from at, and that a wake began then, unless a wake is already under way.
func (t *track) beginWake(at time.Time) {
	t.beginSpan(Span{From: at})
	if t.wakeBegan.IsZero() {
		t.wakeBegan = at
	}
}

// endWake records the outcome of the wake under way, and keeps only the last maxWakes wakes. It does
// nothing if no wake is under way, as for a container that was found running.
func (t *track) endWake(e watcher.Event) {
	if t.wakeBegan.IsZero() {
		return
	}
	// The activity log keeps the times of events, but not how long a wake took.
	wake := Wake{Ended: e.Time, Took: cmp.Or(e.Took, e.Time.Sub(t.wakeBegan)), Failed: e.Type == watcher.EventError}
	t.Wakes = append(t.Wakes[max(0, len(t.Wakes)-maxWakes+1):], wake)
	t.wakeBegan = time.Time{}
}

// shrink lowers the number of spans by one. It merges the two adjacent spans that are shortest together, which keeps
// the totals, and spares the newest exactSpans. If all the others have gaps between them, it drops the oldest.
func (t *track) shrink() {
	best, shortest := -1, time.Duration(0)
	for i := range len(t.Spans) - exactSpans - 1 {
		a, b := t.Spans[i], t.Spans[i+1]
		if both := b.To.Sub(a.From); a.To.Equal(b.From) && (best < 0 || both < shortest) {
			best, shortest = i, both
		}
	}
	if best < 0 {
		t.Spans = slices.Delete(t.Spans, 0, 1)
		return
	}
	a, b := t.Spans[best], t.Spans[best+1]
	mean := func(x, y float64) float64 { return x + (y-x)*float64(b.length())/float64(shortest) }
	t.Spans = slices.Replace(t.Spans, best, best+2,
		Span{From: a.From, To: b.To, Asleep: mean(a.Asleep, b.Asleep), FreedBytes: int64(mean(float64(a.FreedBytes), float64(b.FreedBytes)))})
}

// dropUntil drops the spans and wakes that had ended by the given time.
func (t *track) dropUntil(then time.Time) {
	t.Spans = slices.DeleteFunc(t.Spans, func(s Span) bool { return !s.To.IsZero() && !s.To.After(then) })
	t.Wakes = slices.DeleteFunc(t.Wakes, func(w Wake) bool { return !w.Ended.After(then) })
}

// spansOfDay yields the spans, cut to the day that ends now.
func (t *track) spansOfDay(now time.Time) iter.Seq[Span] {
	return func(yield func(Span) bool) {
		for _, s := range t.Spans {
			s.From, s.To = latest(s.From, now.Add(-Window)), earliest(cmp.Or(s.To, now), now)
			if s.length() > 0 && !yield(s) {
				return
			}
		}
	}
}

// totals adds up the spans of the day that ends now.
func (t *track) totals(now time.Time) (sum Totals) {
	var byteSeconds float64
	for s := range t.spansOfDay(now) {
		asleep := time.Duration(s.Asleep * float64(s.length()))
		sum.Asleep += asleep
		sum.Awake += s.length() - asleep
		byteSeconds += float64(s.FreedBytes) * s.length().Seconds()
	}
	if known := sum.Awake + sum.Asleep; known > 0 {
		sum.FreedBytes = int64(byteSeconds / known.Seconds())
	}
	return sum
}
