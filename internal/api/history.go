package api

import (
	"fmt"
	"net/http"
	"slices"
	"time"

	"dormouse/internal/catalog"
	"dormouse/internal/history"
)

// DayPage is one page of the services' last 24 hours. Its totals are of all services.
type DayPage struct {
	// From is the earliest time of which anything is known, and To is the server's present time.
	From time.Time `json:"from"`
	To   time.Time `json:"to"`
	DayTotals
	Days []Day  `json:"days"`
	Next string `json:"next,omitempty"`
}

// Day is a service as it is now, with its last 24 hours.
type Day struct {
	Service Service `json:"service"`
	DayTotals
	Spans []Span `json:"spans"`
	Wakes []Wake `json:"wakes"`
}

// DayTotals sums up the part of the last 24 hours of which the state is known.
type DayTotals struct {
	AwakeSeconds      float64 `json:"awakeSeconds"`
	AsleepSeconds     float64 `json:"asleepSeconds"`
	AverageFreedBytes int64   `json:"averageFreedBytes"`
}

// Span is a period, with the fraction of it in which the service slept.
type Span struct {
	From   time.Time `json:"from"`
	To     time.Time `json:"to"`
	Asleep float64   `json:"asleep"`
}

// Wake is one attempt to wake a service.
type Wake struct {
	EndedAt     time.Time `json:"endedAt"`
	TookSeconds float64   `json:"tookSeconds"`
	Failed      bool      `json:"failed,omitempty"`
}

// listDays returns a page of the last 24 hours of the services that the query names, or of all services if
// it names none. It refuses more than maxPageSize names. The totals are always of all services.
func (a *Admin) listDays(r *http.Request, p paging) (DayPage, error) {
	wanted := r.URL.Query()["service"]
	if len(wanted) > maxPageSize {
		return DayPage{}, fmt.Errorf("%w: name at most %d services", errBadRequest, maxPageSize)
	}
	var names []string
	var chosen []catalog.Service
	for _, s := range a.View().Services {
		names = append(names, s.Name)
		if wanted == nil || slices.Contains(wanted, s.Name) {
			chosen = append(chosen, s)
		}
	}
	now := time.Now()
	totals, since := a.History.Sum(names, now)
	result := DayPage{From: since, To: now, DayTotals: newDayTotals(totals)}
	result.Days, result.Next = pageAfter(p, chosen,
		func(s catalog.Service) string { return s.Name },
		func(s catalog.Service) Day { return newDay(s, a.History.Day(s.Name, now)) })
	return result, nil
}

func newDay(s catalog.Service, past history.Day) Day {
	return Day{
		Service: newService(s), DayTotals: newDayTotals(past.Totals),
		Spans: convertAll(past.Spans, func(s history.Span) Span { return Span{s.From, s.To, s.Asleep} }),
		Wakes: convertAll(past.Wakes, func(w history.Wake) Wake { return Wake{w.Ended, w.Took.Seconds(), w.Failed} }),
	}
}

func newDayTotals(t history.Totals) DayTotals {
	return DayTotals{t.Awake.Seconds(), t.Asleep.Seconds(), t.FreedBytes}
}
