package pool

import (
	"time"

	"dormouse/internal/syncx"
	"dormouse/watcher"
)

// MaxBackoff is the longest delay of a [Backoff].
const MaxBackoff = time.Minute

// Backoff spaces out the attempts at something that keeps failing. Its zero value allows an attempt at once.
type Backoff struct {
	// Err is the error of the last attempt, and Until the earliest time for the next attempt.
	Err      error
	Until    time.Time
	failures int
}

// Record notes how an attempt ended. Each failure doubles the delay, from one second up to [MaxBackoff], and a success removes it.
func (b *Backoff) Record(err error) {
	if err == nil {
		*b = Backoff{}
		return
	}
	*b = Backoff{Err: err, Until: time.Now().Add(syncx.Backoff(time.Second, MaxBackoff, b.failures)), failures: b.failures + 1}
}

// Due reports whether the next attempt may be made.
func (b *Backoff) Due() bool { return !time.Now().Before(b.Until) }

// Refusal returns the error for a caller who asks before the next attempt is due.
func (b *Backoff) Refusal() error {
	return &watcher.BackoffError{RetryAfter: time.Until(b.Until), Cause: b.Err}
}
