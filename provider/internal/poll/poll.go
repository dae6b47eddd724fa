// Package poll waits for changes that an engine or the kernel does not announce.
package poll

import (
	"context"
	"time"

	"dormouse/internal/syncx"
)

// Delay returns the time to wait before the next check. retry counts the earlier
// waits, and elapsed is the time since the first check.
type Delay func(retry int, elapsed time.Duration) time.Duration

// Until calls check, with a delay between calls, until it reports done or fails, or ctx ends.
func Until(ctx context.Context, delay Delay, check func() (done bool, err error)) error {
	began := time.Now()
	for retry := 0; ; retry++ {
		if done, err := check(); done || err != nil {
			return err
		}
		if err := syncx.Sleep(ctx, delay(retry, time.Since(began))); err != nil {
			return err
		}
	}
}
