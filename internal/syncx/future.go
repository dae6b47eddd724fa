package syncx

import "context"

// Future is the outcome of work that runs once, for any number of callers who wait
// for it. The work belongs to none of them, so it goes on when one stops waiting.
type Future[T any] struct {
	done   chan struct{}
	result T
	err    error
}

// NewFuture returns a future that has not finished.
func NewFuture[T any]() *Future[T] { return &Future[T]{done: make(chan struct{})} }

// Finish gives the outcome to all who wait for it, now or later. It must be called only once.
func (f *Future[T]) Finish(result T, err error) {
	f.result, f.err = result, err
	close(f.done)
}

// Wait returns the future's outcome. If ctx ends before the future has finished, it returns the cause.
func (f *Future[T]) Wait(ctx context.Context) (result T, err error) {
	select {
	case <-f.done:
	case <-ctx.Done():
	}
	select {
	case <-f.done: // checked again, so that the outcome wins when both have happened
		return f.result, f.err
	default:
		return result, context.Cause(ctx)
	}
}
