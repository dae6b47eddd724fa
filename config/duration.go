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

// parseDuration reads Go's durations, plus days, weeks, months and units
// written out: 90s, 1h30m, 1d, 5 min.
func parseDuration(s string) (time.Duration, error) {
	if s == "0" {
		return 0, nil
	}
	isNumber := func(r rune) bool { return r == '.' || '0' <= r && r <= '9' }
	var total float64
	var doubt error
	for rest := strings.TrimPrefix(s, "+"); ; {
		var number, name string
		number, rest = cutWhile(rest, isNumber)
		name, rest = cutWhile(rest, unicode.IsLetter)
		n, err := strconv.ParseFloat(number, 64)
		unit := durationUnit(name)
		if err != nil || unit == 0 {
			return 0, notA(s, "a duration", "write a number with a unit, such as 30s, 5m, 2h or 1d")
		}
		if total += n * float64(unit); total >= math.MaxInt64/4 {
			return 0, notA(s, "a duration in range", "write one under 70 years")
		}
		if name == "M" { // beside 30S and 1H, it looks like minutes
			doubt = &mistake{Warning, "the unit M may stand for minutes or for months", `write "m" or "months"`, "read as months"}
		}
		if rest == "" {
			return time.Duration(math.Round(total)), doubt
		}
	}
}

// ParseDuration reads a duration as files and labels write it.
func ParseDuration(s string) (time.Duration, error) { return parseDuration(s) }

func parsePositiveDuration(s string) (time.Duration, error) {
	d, err := parseDuration(s)
	if usable(err) && d == 0 {
		return 0, notA(s, "longer than zero", "write one such as 30s, or leave the setting out")
	}
	return d, err
}

// cutWhile splits off the leading run of s that satisfies f, and the spaces after it.
func cutWhile(s string, f func(rune) bool) (run, rest string) {
	rest = strings.TrimLeftFunc(s, f)
	return s[:len(s)-len(rest)], strings.TrimSpace(rest)
}

func durationUnit(name string) time.Duration {
	if name == "M" { // GoDoxy's month: the one unit where case matters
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
