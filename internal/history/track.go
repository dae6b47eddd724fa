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

// Span is a stretch of time in a service's day.
type Span struct {
	From, To time.Time
	// Asleep is the share of it that was slept: 0 or 1, unless short spans were merged into it.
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

// track is one service's history. Its exported fields are those of a checkpoint.
type track struct {
	// The last of Spans has no To while it goes on.
	Spans []Span
	Wakes []Wake
	// Listed is set once a roll call has had the service.
	Listed bool
	// waking is when the wake under way began.
	waking time.Time
}

// current returns the span that goes on, if one does.
func (t *track) current() *Span {
	if n := len(t.Spans); n > 0 && t.Spans[n-1].To.IsZero() {
		return &t.Spans[n-1]
	}
	return nil
}

func (t *track) changedAfter(at time.Time) bool {
	return t.current() != nil && t.current().From.After(at)
}

// enter begins a span, no earlier than the last one ends.
func (t *track) enter(next Span) {
	if next.Asleep == 1 {
		t.waking = time.Time{}
	}
	if now := t.current(); now != nil {
		if now.Asleep == next.Asleep && (next.FreedBytes == 0 || next.FreedBytes == now.FreedBytes) {
			return
		}
		next.From = later(next.From, now.From)
	}
	// Spans follow the wall clock, which unlike the monotonic one outlasts the process.
	next.From = next.From.Round(0)
	t.end(next.From)
	if n := len(t.Spans); n > 0 {
		next.From = later(next.From, t.Spans[n-1].To)
	}
	if t.Spans = append(t.Spans, next); len(t.Spans) > maxSpans {
		t.shrink()
	}
}

// end closes the current span, after which nothing is known.
func (t *track) end(at time.Time) {
	if now := t.current(); now != nil {
		if now.To = at.Round(0); now.length() <= 0 {
			t.Spans = t.Spans[:len(t.Spans)-1]
		}
	}
}

// correct applies what a roll call found, unless an event has overtaken it.
func (t *track) correct(at, since time.Time, asleep bool) {
	if t.Listed = true; t.changedAfter(at) {
		return
	}
	next := Span{From: since}
	if asleep {
		next.Asleep = 1
		// A sleep that outlasts a restart of ours still saves what it did.
		if n := len(t.Spans); n > 0 && t.Spans[n-1].Asleep == 1 {
			next.FreedBytes = t.Spans[n-1].FreedBytes
		}
	}
	t.enter(next)
}

func (t *track) beginWake(at time.Time) {
	if t.enter(Span{From: at}); t.waking.IsZero() {
		t.waking = at
	}
}

// endWake leaves out a container that was found running, which nobody woke.
func (t *track) endWake(e watcher.Event) {
	if t.waking.IsZero() {
		return
	}
	// The activity log keeps the times of events, but not what they took.
	wake := Wake{Ended: e.Time, Took: cmp.Or(e.Took, e.Time.Sub(t.waking)), Failed: e.Type == watcher.EventError}
	t.Wakes, t.waking = append(t.Wakes[max(0, len(t.Wakes)-maxWakes+1):], wake), time.Time{}
}

// shrink makes room by merging the two shortest neighbours, which keeps the
// totals. If unknown time lies between all of them, the oldest span goes.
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

// forget drops what had ended by then.
func (t *track) forget(then time.Time) {
	t.Spans = slices.DeleteFunc(t.Spans, func(s Span) bool { return !s.To.IsZero() && !s.To.After(then) })
	t.Wakes = slices.DeleteFunc(t.Wakes, func(w Wake) bool { return !w.Ended.After(then) })
}

// within yields the spans, cut to the day that ends now.
func (t *track) within(now time.Time) iter.Seq[Span] {
	return func(yield func(Span) bool) {
		for _, s := range t.Spans {
			s.From, s.To = later(s.From, now.Add(-Window)), earlier(cmp.Or(s.To, now), now)
			if s.length() > 0 && !yield(s) {
				return
			}
		}
	}
}

func (t *track) totals(now time.Time) (sum Totals) {
	var byteSeconds float64
	for s := range t.within(now) {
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
