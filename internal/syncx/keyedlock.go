package syncx

import (
	"context"
	"sync"
)

// KeyedLock is a separate lock for each key. A key takes up memory only while
// its lock is held or waited for. The zero value is ready to use.
type KeyedLock[K comparable] struct {
	mu    sync.Mutex
	locks map[K]*countedLock
}

type countedLock struct {
	Semaphore
	// users counts the holder and the waiters.
	users int
}

// Acquire waits for key's lock, and returns the function that releases it.
// If ctx ends first, it returns the cause.
func (k *KeyedLock[K]) Acquire(ctx context.Context, key K) (release func(), err error) {
	lock := k.addUser(key)
	if err := lock.Acquire(ctx); err != nil {
		k.removeUser(key)
		return nil, err
	}
	return func() {
		lock.Release()
		k.removeUser(key)
	}, nil
}

// addUser counts one more holder or waiter of key's lock, and returns the lock, which it creates for the first.
func (k *KeyedLock[K]) addUser(key K) *countedLock {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.locks == nil {
		k.locks = map[K]*countedLock{}
	}
	if k.locks[key] == nil {
		k.locks[key] = &countedLock{Semaphore: NewSemaphore(1)}
	}
	k.locks[key].users++
	return k.locks[key]
}

// removeUser undoes addUser, and forgets key's lock once it has no holder or waiter.
func (k *KeyedLock[K]) removeUser(key K) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.locks[key].users--
	if k.locks[key].users == 0 {
		delete(k.locks, key)
	}
}
