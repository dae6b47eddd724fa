package store

import "time"

// millis returns t in Unix milliseconds, or 0 for the zero time.
func millis(t time.Time) int64 {
	if t.IsZero() {
		return 0
	}
	return t.UnixMilli()
}

// millisScanner is an [sql.Scanner] for a column of milliseconds.
type millisScanner func(int64)

// Scan calls set with the column's value, unless that is NULL or 0.
func (set millisScanner) Scan(column any) error {
	if ms, _ := column.(int64); ms != 0 {
		set(ms)
	}
	return nil
}

// scanTime returns a scanner that reads Unix milliseconds into t.
func scanTime(t *time.Time) millisScanner { return func(ms int64) { *t = time.UnixMilli(ms) } }

// scanDuration returns a scanner that reads milliseconds into d.
func scanDuration(d *time.Duration) millisScanner {
	return func(ms int64) { *d = time.Duration(ms) * time.Millisecond }
}
