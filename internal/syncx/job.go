package syncx

import "context"

// Job is the outcome of work that runs once, for any number of callers who wait
// for it. The work belongs to none of them, so it goes on when one stops waiting.
type Job[T any] struct {
	done   chan struct{}
	result T
	err    error
}

// NewJob returns a job that has not finished.
func NewJob[T any]() *Job[T] { return &Job[T]{done: make(chan struct{})} }

// Finish gives the outcome to all present and future waiters. It must be called only once.
func (j *Job[T]) Finish(result T, err error) {
	j.result, j.err = result, err
	close(j.done)
}

// Wait returns the job's outcome. If ctx ends before the job has finished, it returns the cause.
func (j *Job[T]) Wait(ctx context.Context) (result T, err error) {
	select {
	case <-j.done:
	case <-ctx.Done():
	}
	select {
	case <-j.done: // checked again, so that the outcome wins when both have happened
		return j.result, j.err
	default:
		return result, context.Cause(ctx)
	}
}
