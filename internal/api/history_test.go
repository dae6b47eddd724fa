package api

import (
	"net/http"
	"testing"
	"time"

	"dormouse/internal/history"
	"dormouse/internal/testenv"
	"dormouse/watcher"
)

func TestHistoryListsTheNamedAndAddsUpAll(t *testing.T) {
	a, _ := newAdmin(t)
	a.History = new(history.History)
	began := time.Now().Add(-2 * time.Hour)
	a.History.Observe(watcher.Event{Time: began, Service: "wiki", Type: watcher.EventNapping})
	a.History.Observe(watcher.Event{Time: began.Add(time.Hour), Service: "wiki", Type: watcher.EventStarting})
	for query, listed := range map[string]int{"": 1, "?service=other&service=wiki": 1, "?service=": 0, "?after=wiki": 0} {
		r := request(http.MethodGet, "/"+query, "")
		p, err := readPaging(r)
		testenv.Check(t, err)
		page, err := a.listDays(r, p)
		testenv.Check(t, err)
		same(t, len(page.Days), listed)
		same(t, page.AsleepSeconds, 3600)
		for _, day := range page.Days {
			same(t, day.Spans, []Span{{began, began.Add(time.Hour), 1}, {began.Add(time.Hour), page.To, 0}})
		}
	}
}
