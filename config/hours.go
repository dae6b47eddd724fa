package config

import (
	"slices"
	"strings"
	"time"
	_ "time/tzdata" // an image made from scratch has no zones
)

const minutesPerDay = 24 * 60

// Hours are those during which a service stays awake.
type Hours struct {
	// Spans is empty, where Days is set, for all day.
	Spans []Span
	// Days are those on which a span may begin, or empty for all.
	Days []time.Weekday
	// Zone is nil for the machine's.
	Zone *time.Location
}

// Span is a part of a day, in minutes by the clock. To may lie in the next day.
type Span struct{ From, To int }

// Next returns the first stretch of the hours that ends after t. There is none if no hours are set.
func (h *Hours) Next(t time.Time) (from, to time.Time, ok bool) {
	spans := h.Spans
	if len(spans) == 0 {
		if len(h.Days) == 0 {
			return from, to, false
		}
		spans = []Span{{0, minutesPerDay}}
	}
	zone := h.Zone
	if zone == nil {
		zone = time.Local
	}
	year, month, today := t.In(zone).Date()
	at := func(day, minute int) time.Time {
		return whenClocksShow(time.Date(year, month, day, 0, minute, 0, 0, time.UTC), zone)
	}
	// Two weeks, since daylight saving may skip the only span of one.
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

// whenClocksShow returns when the clocks of zone show what those of UTC do at
// face or, if daylight saving skips that, when they jump over it.
func whenClocksShow(face time.Time, zone *time.Location) time.Time {
	t := time.Date(face.Year(), face.Month(), face.Day(), face.Hour(), face.Minute(), 0, 0, zone)
	_, offset := t.Zone()
	shown := t.Add(time.Duration(offset) * time.Second)
	switch start, end := t.ZoneBounds(); {
	case shown.Before(face):
		return end
	case shown.After(face):
		return start
	}
	return t
}

func (h *Hours) readDays(n *node) error {
	var ranges [][]time.Weekday
	err := phrases(&ranges, parseDays)(n)
	h.Days = slices.Concat(ranges...)
	return err
}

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

// parseDays reads a day, or a range such as Mon-Fri.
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
		if days = append(days, day); day == end {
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
