package api

import (
	"fmt"
	"net/http"
	"slices"
	"time"

	"dormouse/internal/catalog"
	"dormouse/internal/history"
)

// DayPage is a part of the services' last day. Its totals are of all services.
type DayPage struct {
	// From is as far back as anything is known, and To is the server's time.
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

// DayTotals add up the time that is known.
type DayTotals struct {
	AwakeSeconds      float64 `json:"awakeSeconds"`
	AsleepSeconds     float64 `json:"asleepSeconds"`
	AverageFreedBytes int64   `json:"averageFreedBytes"`
}

// Span is a stretch of a day, and the share of it that was slept.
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

func (a *Admin) listDays(r *http.Request) (DayPage, error) {
	p, err := readPaging(r)
	if err != nil {
		return DayPage{}, err
	}
	wanted := r.URL.Query()["service"]
	if len(wanted) > maxPageSize {
		return DayPage{}, fmt.Errorf("%w: name at most %d services", errBadRequest, maxPageSize)
	}
	var names []string
	var chosen []catalog.Service
	for _, s := range a.View().Services {
		if names = append(names, s.Name); wanted == nil || slices.Contains(wanted, s.Name) {
			chosen = append(chosen, s)
		}
	}
	now := time.Now()
	totals, since := a.History.Sum(names, now)
	result := DayPage{From: since, To: now, DayTotals: newDayTotals(totals)}
	result.Days, result.Next = pageOfAll(p, chosen,
		func(s catalog.Service) string { return s.Name },
		func(s catalog.Service) Day { return newDay(s, a.History.Day(s.Name, now)) })
	return result, nil
}

func newDay(s catalog.Service, past history.Day) Day {
	day := Day{Service: newService(s), DayTotals: newDayTotals(past.Totals), Spans: []Span{}, Wakes: []Wake{}}
	for _, span := range past.Spans {
		day.Spans = append(day.Spans, Span{span.From, span.To, span.Asleep})
	}
	for _, wake := range past.Wakes {
		day.Wakes = append(day.Wakes, Wake{wake.Ended, wake.Took.Seconds(), wake.Failed})
	}
	return day
}

func newDayTotals(t history.Totals) DayTotals {
	return DayTotals{t.Awake.Seconds(), t.Asleep.Seconds(), t.FreedBytes}
}
