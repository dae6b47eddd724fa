package config

import (
	"fmt"
	"strconv"
	"strings"
	"time"
)

// Capacity limits the disk space that the local copies of tenants' files may take.
type Capacity struct {
	// MaxBytes is the most that the cache may use. If it is zero, only the size of the filesystem limits the cache.
	MaxBytes int64
	// ReserveBytes is the space to keep free on the filesystem. It applies only if
	// ReserveSet is true; otherwise the cache chooses the reserve.
	ReserveBytes int64
	ReserveSet   bool
	// HighWatermark and LowWatermark are fractions of the budget. Eviction begins when
	// usage exceeds the high one, and ends when usage has fallen to the low one.
	HighWatermark, LowWatermark float64
	// MinStateAge is how long a local copy is protected from eviction after its last use or change.
	MinStateAge time.Duration
}

func defaultCapacity() Capacity {
	return Capacity{HighWatermark: 0.90, LowWatermark: 0.80, MinStateAge: 10 * time.Minute}
}

// readCapacity reads the cache.capacity section into r.Cache. The low watermark must be below the high one.
func (r *serverReader) readCapacity(n *node) error {
	c := &r.Cache
	found := r.readSection(n, fields{
		"maxBytes": value(&c.MaxBytes, parseBytes),
		"reserveBytes": optional(func(n *node) error {
			c.ReserveSet = true
			return value(&c.ReserveBytes, parseBytes)(n)
		}),
		"highWatermark": value(&c.HighWatermark, parseFraction),
		"lowWatermark":  value(&c.LowWatermark, parseFraction),
		"minStateAge":   value(&c.MinStateAge, ParseDuration),
	})
	if c.LowWatermark >= c.HighWatermark && !found.HasErrors() {
		return invalid(fmt.Sprintf("lowWatermark (%g) is not below highWatermark (%g)", c.LowWatermark, c.HighWatermark), "set both, the low one lower")
	}
	return nil
}

// parseBytes is like parseSize, but also accepts a number without a unit, as bytes.
func parseBytes(s string) (int64, error) {
	if n, err := strconv.ParseUint(s, 10, 60); err == nil {
		return int64(n), nil
	}
	return parseSize(s)
}

// parseFraction parses a number above 0 and up to 1, which may be written as a percentage.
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
