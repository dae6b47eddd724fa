package cache

import (
	"context"
	"errors"
	"fmt"
	"os"
	"sync/atomic"
	"syscall"
	"time"

	"dormouse/internal/syncx"
)

const (
	// lockTimeout bounds the wait for a run of another process.
	lockTimeout = 10 * time.Second
	// ownRunTimeout bounds the wait for one of ours, which may be reading a large snapshot back.
	ownRunTimeout = 5 * time.Minute
	lockRetry     = 10 * time.Millisecond
)

// runLock is the flock on .evict.lock, which keeps out other processes, behind a
// lock that keeps out our own goroutines and guards file.
type runLock struct {
	path string
	turn syncx.Semaphore
	file *os.File
	// ours says that the last attempt found the file free of other processes.
	ours atomic.Bool
}

func openRunLock(path string) (*runLock, error) {
	l := &runLock{path: path, turn: syncx.NewSemaphore(1)}
	return l, l.open()
}

// open leaves file nil if the disk is too full to make it. Nobody else can hold
// it then, and an eviction is just what is needed.
func (l *runLock) open() (err error) {
	if l.file != nil {
		return nil
	}
	if l.file, err = os.OpenFile(l.path, os.O_RDONLY|os.O_CREATE, 0o600); isFull(err) {
		return nil
	}
	return err
}

func (l *runLock) close() { l.file.Close() }

// take waits for the lock for as long as it is wanted: the run that has it may make room for us too.
func (l *runLock) take(ctx context.Context, wanted func() bool) (taken bool, err error) {
	for began := time.Now(); ; {
		if taken, err := l.try(); taken || err != nil {
			return taken, err
		}
		limit := lockTimeout
		if l.ours.Load() {
			limit = ownRunTimeout
		}
		switch {
		case syncx.Sleep(ctx, lockRetry) != nil:
			return false, ctx.Err()
		case !wanted():
			return false, nil
		case time.Since(began) > limit:
			return false, fmt.Errorf("another eviction has held %s for %s", l.path, limit)
		}
	}
}

func (l *runLock) try() (taken bool, err error) {
	if !l.turn.TryAcquire() {
		return false, nil
	}
	if err = l.open(); err == nil {
		err = l.flock(syscall.LOCK_EX | syscall.LOCK_NB)
	}
	l.ours.Store(err == nil)
	if err == nil {
		return true, nil
	}
	l.turn.Release()
	if errors.Is(err, syscall.EWOULDBLOCK) {
		return false, nil
	}
	return false, fmt.Errorf("lock %s: %w", l.path, err)
}

func (l *runLock) release() {
	_ = l.flock(syscall.LOCK_UN) // fails only once the file is closed, which unlocks it too
	l.turn.Release()
}

func (l *runLock) flock(how int) error {
	if l.file == nil {
		return nil
	}
	return syscall.Flock(int(l.file.Fd()), how)
}
