// Package syncx has the tools for concurrency that the standard library lacks:
// waits that end with a context, back-off, a lock for each key, a future that
// several callers wait for, and a group of goroutines with one owner.
package syncx

import (
	"context"
	"time"
)

// Sleep waits for d. If ctx ends first, it returns ctx's error.
func Sleep(ctx context.Context, d time.Duration) error {
	if d <= 0 {
		return ctx.Err()
	}
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Backoff returns the delay before a retry, counting retries from zero. The
// delay begins at first, and doubles with each retry until it reaches limit.
func Backoff(first, limit time.Duration, retry int) time.Duration {
	if first > limit>>retry { // compared this way round, nothing overflows
		return limit
	}
	return first << retry
}
