package syncx

import "context"

// Semaphore is a lock that a fixed number of goroutines can hold at once, and
// whose wait ends with a context. Waiters acquire it in the order of their arrival.
type Semaphore chan struct{}

// NewSemaphore returns a semaphore for the given number of holders.
func NewSemaphore(holders int) Semaphore { return make(Semaphore, holders) }

// Acquire waits for the semaphore. If ctx ends first, it returns the cause.
func (s Semaphore) Acquire(ctx context.Context) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	select {
	case s <- struct{}{}:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// TryAcquire acquires the semaphore if that needs no wait, and reports whether it did.
func (s Semaphore) TryAcquire() bool {
	select {
	case s <- struct{}{}:
		return true
	default:
		return false
	}
}

// Release undoes one successful Acquire or TryAcquire.
func (s Semaphore) Release() { <-s }
