// Package ctxsync has the two waits that the standard library cannot end with a context.
package ctxsync

import (
	"context"
	"time"
)

// Pause waits for d, or returns ctx's error.
func Pause(ctx context.Context, d time.Duration) error {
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

// Turn is a lock, for as many holders as its capacity. Waiters get it in the order in which they came.
type Turn chan struct{}

// NewTurn returns one for a single holder.
func NewTurn() Turn { return make(Turn, 1) }

// Take waits for the turn, or returns the cause of ctx's end.
func (t Turn) Take(ctx context.Context) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	select {
	case t <- struct{}{}:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// TryTake takes the turn if it is free.
func (t Turn) TryTake() bool {
	select {
	case t <- struct{}{}:
		return true
	default:
		return false
	}
}

// Give ends a turn that was taken.
func (t Turn) Give() { <-t }
