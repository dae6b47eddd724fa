package store

import "time"

func millis(t time.Time) int64 {
	if t.IsZero() {
		return 0
	}
	return t.UnixMilli()
}

// fromMillis scans a column of milliseconds. NULL and 0 are skipped.
type fromMillis func(int64)

func (set fromMillis) Scan(column any) error {
	if ms, _ := column.(int64); ms != 0 {
		set(ms)
	}
	return nil
}

func timeIn(t *time.Time) fromMillis { return func(ms int64) { *t = time.UnixMilli(ms) } }

func durationIn(d *time.Duration) fromMillis {
	return func(ms int64) { *d = time.Duration(ms) * time.Millisecond }
}
