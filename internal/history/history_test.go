package history

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"dormouse/internal/store"
	"dormouse/internal/testenv"
	"dormouse/provider"
	"dormouse/watcher"
)

func at(minute int) time.Time { return time.Unix(1e9, 0).Add(time.Duration(minute) * time.Minute) }

func (h *History) tell(minute int, what watcher.EventType) {
	h.Observe(watcher.Event{Time: at(minute), Service: "wiki", Type: what})
}

func (h *History) find(minute int, state watcher.State, since int) {
	h.Reconcile(at(minute), []watcher.Status{{Name: "wiki", State: state, Since: at(since), Container: provider.Stopped}})
}

// draw has a letter for each minute: W for awake, z for asleep, and ? for unknown.
func (h *History) draw(minutes int) string {
	line := []byte(strings.Repeat("?", minutes))
	for _, s := range h.Day("wiki", at(minutes)).Spans {
		for m := s.From.Sub(at(0)) / time.Minute; m < s.To.Sub(at(0))/time.Minute; m++ {
			line[m] = "Wz"[int(s.Asleep)]
		}
	}
	return string(line)
}

func same[T any](t *testing.T, got, want T) {
	t.Helper()
	if diff := cmp.Diff(want, got); diff != "" {
		t.Errorf("(-want +got)\n%s", diff)
	}
}

func TestEventsAndStatusesMakeOneTimeline(t *testing.T) {
	for _, tc := range []struct {
		name, want string
		play       func(h *History)
	}{
		{"a wake and a sleep", "zzWWWzzz", func(h *History) { h.tell(2, "starting"); h.tell(3, "ready"); h.tell(5, "napping") }},
		{"a missed event", "zzzWWWWW", func(h *History) { h.find(6, watcher.Ready, 3) }},
		{"a failed wake", "zzWzzzzz", func(h *History) { h.tell(2, "starting"); h.tell(3, "error"); h.find(6, watcher.Failed, 3) }},
		{"an event overtakes a status", "zzzzWWWW", func(h *History) { h.tell(4, "starting"); h.find(3, watcher.Napping, 0) }},
		{"a status overtakes an event", "zzWWWWWW", func(h *History) { h.find(3, watcher.Ready, 2); h.tell(1, "starting") }},
		{"gone and back", "zz???zzz", func(h *History) { h.Reconcile(at(2), nil); h.find(6, watcher.Napping, 5) }},
	} {
		t.Run(tc.name, func(t *testing.T) {
			h := new(History)
			h.find(0, watcher.Napping, 0)
			tc.play(h)
			same(t, h.draw(8), tc.want)
		})
	}
}

func TestBusyDayIsBoundedAndKeepsItsTotals(t *testing.T) {
	h := new(History)
	for m := 0; m < 1440; m += 4 {
		h.tell(m, "starting")
		h.tell(m+1, "ready")
		h.Observe(watcher.Event{Time: at(m + 1), Service: "wiki", Type: "napping", Figures: map[string]int64{memoryFigure: 4 << 20}})
	}
	day := h.Day("wiki", at(1440))
	same(t, []int{len(day.Spans), len(day.Wakes)}, []int{maxSpans, maxWakes})
	same(t, []time.Duration{day.Awake.Round(time.Second), day.Asleep.Round(time.Second)}, []time.Duration{6 * time.Hour, 18 * time.Hour})
	same(t, (day.FreedBytes+512)>>10, 3<<10)
	for _, s := range day.Spans[maxSpans-exactSpans:] {
		same(t, s.length(), time.Duration(1+2*s.Asleep)*time.Minute)
	}
}

func TestOnlyADayOfKnownServicesIsKept(t *testing.T) {
	h := new(History)
	h.find(0, watcher.Napping, 0)
	for i := range maxServices {
		h.Observe(watcher.Event{Time: at(1), Service: fmt.Sprint("warm-", i), Type: "starting"})
	}
	same(t, len(h.tracks), maxServices)
	h.find(3000, watcher.Napping, 0)
	same(t, len(h.tracks), 1)
	sum, since := h.Sum([]string{"wiki", "other"}, at(3000))
	same(t, sum, Totals{Asleep: Window})
	same(t, since, at(3000).Add(-Window))

	h.Reconcile(at(3001), nil)
	h.Reconcile(at(3001).Add(Window), nil)
	same(t, len(h.tracks), 0)
}

func TestRebuildLeavesDowntimeUnknown(t *testing.T) {
	before := new(History)
	before.find(0, watcher.Napping, 0)
	before.tell(1, "starting")
	before.tell(2, "ready")
	before.tell(2, "napping")
	saved, err := before.Checkpoint(at(4))
	testenv.Check(t, err)
	log := []store.Activity{
		{At: at(1), Service: "wiki", Type: "starting"}, {At: at(2), Service: "wiki", Type: "ready"}, {At: at(2), Service: "wiki", Type: "napping"},
		{At: at(5), Service: "wiki", Type: "starting"}, {At: at(7), Service: "other", Type: "napping"},
	}
	slices.Reverse(log)
	for _, tc := range []struct {
		name, want string
		saved      []byte
		log        []store.Activity
		damaged    bool
	}{
		{"after a shutdown", "zWzz?????z", saved, log[2:], false},
		{"after a crash", "zWzzzWW??z", saved, log, false},
		{"from the log alone", "?WzzzWW??z", nil, log, false},
		{"with a damaged checkpoint", "?WzzzWW??z", saved[:len(saved)/2], log, true},
	} {
		t.Run(tc.name, func(t *testing.T) {
			h, err := Rebuild(tc.saved, tc.log)
			same(t, err != nil, tc.damaged)
			h.find(9, watcher.Napping, 9)
			same(t, h.draw(10), tc.want)
			same(t, h.Day("wiki", at(10)).Wakes, []Wake{{Ended: at(2), Took: time.Minute}})
		})
	}
}
