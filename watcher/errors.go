package watcher

import (
	"errors"
	"fmt"
	"time"

	"dormouse/provider"
)

// The errors with which a lease, or a request to sleep, can fail.
var (
	ErrTimeout     = errors.New("timed out")
	ErrQueueFull   = errors.New("too many clients are waiting; raise max_held")
	ErrAsleep      = errors.New("the service is asleep")
	ErrGone        = errors.New("the service is gone")
	ErrBusy        = errors.New("the service is in use")
	ErrUnavailable = provider.ErrUnavailable
)

// ExitError reports that a container exited while it was starting.
type ExitError struct {
	Code int
}

func (e *ExitError) Error() string {
	return fmt.Sprintf("exited with code %d while starting; see its log", e.Code)
}

// BackoffError refuses a lease because the last wakes failed, and the next attempt is not yet due.
type BackoffError struct {
	RetryAfter time.Duration
	Cause      error
}

func (e *BackoffError) Error() string {
	return fmt.Sprintf("%v (the next attempt is due in %s)", e.Cause, e.RetryAfter.Round(time.Second))
}

func (e *BackoffError) Unwrap() error { return e.Cause }
