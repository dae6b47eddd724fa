package config

import (
	"testing"
	"time"
)

func TestCapacityIsRead(t *testing.T) {
	for text, want := range map[string]Capacity{
		"":                {HighWatermark: 0.9, LowWatermark: 0.8, MinStateAge: 10 * time.Minute},
		"reserveBytes: 0": {ReserveSet: true, HighWatermark: 0.9, LowWatermark: 0.8, MinStateAge: 10 * time.Minute},
		"maxBytes: 50GiB, reserveBytes: 1.5 g, highWatermark: 1, lowWatermark: 0.95, minStateAge: 1h": {
			MaxBytes: 50 << 30, ReserveBytes: 3 << 29, ReserveSet: true, HighWatermark: 1, LowWatermark: 0.95, MinStateAge: time.Hour,
		},
		"max_bytes: 1000, high_watermark: 50%, low_watermark: 25 %, min_state_age: 0": {
			MaxBytes: 1000, HighWatermark: 0.5, LowWatermark: 0.25,
		},
	} {
		t.Run(text, func(t *testing.T) {
			s, faults := load(t, "cache: {capacity: {"+text+"}}")
			same(t, faults, nil)
			same(t, s.Cache, want)
		})
	}
}

func TestACapacityFaultIsReportedOnce(t *testing.T) {
	for text, want := range map[string]string{
		"maxBytes: -1":                          `d.yaml:1: cache.capacity.maxBytes: "-1" is not a size`,
		"reserveBytes: 10%":                     "is not a size",
		"maxBytes: 1, max_bytes: 2":             "already set",
		"minStateAge: -1m":                      "is not a duration",
		"lowWatermark: 0":                       "above 0 and up to 1",
		"lowWatermark: NaN":                     "is not a share",
		"highWatermark: 98, lowWatermark: 0.95": "such as 0.85, or 85%",
		"highWatermark: 0.8":                    "lowWatermark (0.8) is not below highWatermark (0.8)",
		"lowWatermark: 95%":                     "set both",
	} {
		t.Run(text, func(t *testing.T) {
			_, faults := load(t, "cache: {capacity: {"+text+"}}")
			same(t, []any{faults.HasErrors(), len(faults)}, []any{true, 1})
			mentions(t, faults, want)
		})
	}
}
