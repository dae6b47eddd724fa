package config

import (
	"testing"
	"time"
)

func TestDurationsAreRead(t *testing.T) {
	for text, want := range map[string]time.Duration{
		"0": 0, "0s": 0, "+5s": 5 * time.Second, "1µs": time.Microsecond, "250ms": 250 * time.Millisecond,
		"1h30m": 90 * time.Minute, "1h 30m": 90 * time.Minute, "1.5H": 90 * time.Minute, "5 min": 5 * time.Minute,
		"1m": time.Minute, "1M": 720 * time.Hour, "1d12h": 36 * time.Hour, "2w": 336 * time.Hour,
	} {
		if got, err := ParseDuration(text); got != want || !isUsable(err) {
			t.Errorf("%q gives %v, %v; want %v", text, got, err, want)
		}
	}
}

func TestUnclearDurationsAreRefused(t *testing.T) {
	for _, text := range []string{"", "+", "5", "m", "-5m", "1h30", "1,5h", "1.2.3s", "1e3s", "00:05", "5 fortnights", "9999w"} {
		if got, err := ParseDuration(text); isUsable(err) {
			t.Errorf("%q gives %v", text, got)
		}
	}
}

func FuzzDuration(f *testing.F) {
	for _, seed := range []string{"0", "1h30m", ".5s", "1M2w3d", "5 min", "-1s", "9999999999h", "1µs"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		got, err := ParseDuration(text)
		if got < 0 {
			t.Errorf("%q gives %v", text, got)
		}
		// Go drops fractions of a nanosecond where we round them.
		want, goErr := time.ParseDuration(text)
		if goErr == nil && text[0] != '-' && 0 < want && want < month && (err != nil || (got-want).Abs() > time.Duration(len(text))) {
			t.Errorf("%q gives %v, %v; Go reads %v", text, got, err, want)
		}
	})
}
