package config

import (
	"fmt"
	"strconv"
	"strings"
	"time"
)

// Capacity is the budget of the cache.
type Capacity struct {
	// MaxBytes is zero for no bound but the filesystem's.
	MaxBytes int64
	// ReserveBytes is to stay free, if ReserveSet. Otherwise the cache chooses.
	ReserveBytes int64
	ReserveSet   bool
	// Eviction begins above HighWatermark, and ends at LowWatermark.
	HighWatermark, LowWatermark float64
	MinStateAge                 time.Duration
}

// defaultCapacity returns the budget that applies without a file.
func defaultCapacity() Capacity {
	return Capacity{HighWatermark: 0.90, LowWatermark: 0.80, MinStateAge: 10 * time.Minute}
}

func (d *decoder) capacity(c *Capacity) reader {
	return func(n *node) error {
		before := len(d.faults)
		d.read(n, d.section(fields{
			"maxBytes": value(&c.MaxBytes, parseBytes),
			"reserveBytes": optional(func(n *node) error {
				c.ReserveSet = true
				return value(&c.ReserveBytes, parseBytes)(n)
			}),
			"highWatermark": value(&c.HighWatermark, parseFraction),
			"lowWatermark":  value(&c.LowWatermark, parseFraction),
			"minStateAge":   value(&c.MinStateAge, parseDuration),
		}))
		if c.LowWatermark >= c.HighWatermark && !d.faults[before:].HasErrors() {
			return wrong(fmt.Sprintf("lowWatermark (%g) is not below highWatermark (%g)", c.LowWatermark, c.HighWatermark), "set both, the low one lower")
		}
		return nil
	}
}

// parseBytes is parseSize for a setting whose name says what a plain number is.
func parseBytes(s string) (int64, error) {
	if n, err := strconv.ParseUint(s, 10, 60); err == nil {
		return int64(n), nil
	}
	return parseSize(s)
}

func parseFraction(s string) (float64, error) {
	number, percent := strings.CutSuffix(s, "%")
	f, err := strconv.ParseFloat(strings.TrimSpace(number), 64)
	if percent {
		f /= 100
	}
	if err != nil || !(f > 0 && f <= 1) {
		return 0, notA(s, "a share", "write a number above 0 and up to 1, such as 0.85, or 85%")
	}
	return f, nil
}
