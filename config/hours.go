package config

import (
	"cmp"
	"slices"
	"strings"
	"time"
	_ "time/tzdata" // an image made from scratch has no zones
)

const minutesPerDay = 24 * 60

// Hours is the weekly schedule during which a service is kept awake.
type Hours struct {
	// Spans are the times of day. If there are none and Days is set, the service is awake all day.
	Spans []Span
	// Days are the days on which a span may begin. If there are none, it may begin on any day.
	Days []time.Weekday
	// Zone is the time zone of the schedule, or nil for the machine's.
	Zone *time.Location
}

// Span is a part of a day, in wall-clock minutes after midnight. To exceeds 24 hours if the span ends on the next day.
type Span struct{ From, To int }

// Next returns the start and end of the earliest awake period that ends after t. A period is one span
// on one day, and may have begun before t. ok is false if no hours are set.
func (h *Hours) Next(t time.Time) (from, to time.Time, ok bool) {
	spans := h.Spans
	if len(spans) == 0 {
		if len(h.Days) == 0 {
			return from, to, false
		}
		spans = []Span{{0, minutesPerDay}}
	}
	zone := cmp.Or(h.Zone, time.Local)
	year, month, today := t.In(zone).Date()
	at := func(day, minute int) time.Time {
		return wallClockTime(time.Date(year, month, day, 0, minute, 0, 0, time.UTC), zone)
	}
	// The search covers two weeks, since a change to daylight saving time may skip the only span of one week.
	for day := today - 1; day <= today+14 && !ok; day++ {
		if len(h.Days) > 0 && !slices.Contains(h.Days, at(day, minutesPerDay/2).Weekday()) {
			continue
		}
		for _, span := range spans {
			if begin, end := at(day, span.From), at(day, span.To); end.After(t) && end.After(begin) && (!ok || begin.Before(from)) {
				from, to, ok = begin, end, true
			}
		}
	}
	return from, to, ok
}

// wallClockTime returns the instant at which the clocks in zone show the date and time that wall has in UTC.
// If daylight saving skips that time, it returns the instant at which the clocks jump over it.
func wallClockTime(wall time.Time, zone *time.Location) time.Time {
	t := time.Date(wall.Year(), wall.Month(), wall.Day(), wall.Hour(), wall.Minute(), 0, 0, zone)
	_, offset := t.Zone()
	shown := t.Add(time.Duration(offset) * time.Second)
	switch start, end := t.ZoneBounds(); {
	case shown.Before(wall):
		return end
	case shown.After(wall):
		return start
	}
	return t
}

// readDays reads a list of weekdays and ranges of weekdays into h.Days.
func (h *Hours) readDays(n *node) error {
	var ranges [][]time.Weekday
	err := phrases(&ranges, parseDays)(n)
	h.Days = slices.Concat(ranges...)
	return err
}

// parseSpan parses a part of a day, such as 09:00-18:00. It may cross midnight.
func parseSpan(s string) (Span, error) {
	minutes := func(clock string) (int, bool) {
		if clock = strings.TrimSpace(clock); clock == "24:00" {
			return minutesPerDay, true
		}
		t, err := time.Parse("15:04", clock)
		return t.Hour()*60 + t.Minute(), err == nil
	}
	first, last, _ := strings.Cut(strings.ReplaceAll(s, "–", "-"), "-")
	from, fromOK := minutes(first)
	to, toOK := minutes(last)
	if to < from {
		to += minutesPerDay
	}
	if !fromOK || !toOK || from == to {
		return Span{}, notA(s, "a part of the day", "write one such as 09:00-18:00, by the 24-hour clock")
	}
	return Span{from, to}, nil
}

// parseDays parses one weekday, or a range such as Mon-Fri or Fri-Mon. A name may be cut to three letters or more.
func parseDays(s string) (days []time.Weekday, err error) {
	find := func(name string) time.Weekday {
		name = strings.ToLower(strings.TrimSpace(name))
		for day := range time.Weekday(7) {
			if len(name) >= 3 && strings.HasPrefix(strings.ToLower(day.String()), name) {
				return day
			}
		}
		err = notA(s, "a day of the week", "write days such as Mon-Fri, or Sat,Sun")
		return 0
	}
	first, last, isRange := strings.Cut(strings.ReplaceAll(s, "–", "-"), "-")
	if !isRange {
		last = first
	}
	for day, end := find(first), find(last); ; day = (day + 1) % 7 {
		days = append(days, day)
		if day == end {
			return days, err
		}
	}
}

func parseZone(s string) (*time.Location, error) {
	zone, err := time.LoadLocation(s)
	if err != nil || s == "" {
		return nil, notA(s, "a time zone", "write one such as Europe/Berlin or UTC, with its capitals")
	}
	return zone, nil
}
