package config

import (
	"math"
	"strconv"
	"strings"
	"time"
	"unicode"
)

const (
	day   = 24 * time.Hour
	week  = 7 * day
	month = 30 * day
)

// ParseDuration parses a duration as it is written in files and labels, such as 90s, 1h30m, 1d or 5 min.
// For the ambiguous unit M, it returns a warning together with the value.
func ParseDuration(s string) (time.Duration, error) {
	if s == "0" {
		return 0, nil
	}
	isNumber := func(r rune) bool { return r == '.' || '0' <= r && r <= '9' }
	var total float64
	var ambiguity error
	for rest := strings.TrimPrefix(s, "+"); ; {
		var number, name string
		number, rest = cutWhile(rest, isNumber)
		name, rest = cutWhile(rest, unicode.IsLetter)
		n, err := strconv.ParseFloat(number, 64)
		unit := durationUnit(name)
		if err != nil || unit == 0 {
			return 0, notA(s, "a duration", "write a number with a unit, such as 30s, 5m, 2h or 1d")
		}
		total += n * float64(unit)
		if total >= math.MaxInt64/4 {
			return 0, notA(s, "a duration in range", "write one under 70 years")
		}
		if name == "M" { // next to 30S and 1H, it looks like minutes
			ambiguity = warningWithEffect("the unit M may stand for minutes or for months", `write "m" or "months"`, "read as months")
		}
		if rest == "" {
			return time.Duration(math.Round(total)), ambiguity
		}
	}
}

func parsePositiveDuration(s string) (time.Duration, error) {
	d, err := ParseDuration(s)
	if isUsable(err) && d == 0 {
		return 0, notA(s, "longer than zero", "write one such as 30s, or leave the setting out")
	}
	return d, err
}

// cutWhile splits s after the leading characters that satisfy f, and trims the spaces around the rest.
func cutWhile(s string, f func(rune) bool) (run, rest string) {
	rest = strings.TrimLeftFunc(s, f)
	return s[:len(s)-len(rest)], strings.TrimSpace(rest)
}

// durationUnit returns the length of the named unit, or 0 if there is no such unit.
func durationUnit(name string) time.Duration {
	if name == "M" { // GoDoxy's month is the only unit whose case matters
		return month
	}
	switch strings.ToLower(name) {
	case "ns":
		return time.Nanosecond
	case "us", "µs", "μs":
		return time.Microsecond
	case "ms":
		return time.Millisecond
	case "s", "sec", "secs", "second", "seconds":
		return time.Second
	case "m", "min", "mins", "minute", "minutes":
		return time.Minute
	case "h", "hr", "hrs", "hour", "hours":
		return time.Hour
	case "d", "day", "days":
		return day
	case "w", "week", "weeks":
		return week
	case "month", "months":
		return month
	}
	return 0
}

// duration returns a reader of a duration that parse accepts. In a workload file,
// a number without a unit is milliseconds, as in Boilerhouse's files.
func (d *decoder) duration(into *time.Duration, parse func(string) (time.Duration, error)) reader {
	return value(into, func(s string) (time.Duration, error) {
		if d.inWorkload && s != "" && strings.Trim(s, "0123456789") == "" {
			s += "ms"
		}
		return parse(s)
	})
}
