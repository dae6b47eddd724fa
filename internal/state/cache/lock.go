package cache

import (
	"context"
	"errors"
	"fmt"
	"os"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"dormouse/internal/syncx"
)

const (
	// lockTimeout limits the wait for an eviction run of another process.
	lockTimeout = 10 * time.Second
	// ownRunTimeout limits the wait for a run of this process, which may be reading a large snapshot back.
	ownRunTimeout = 5 * time.Minute
	lockPoll      = 10 * time.Millisecond
)

// runLock allows one eviction run at a time. A flock on .evict.lock excludes other processes, and
// inProcess excludes other goroutines and guards file.
type runLock struct {
	path      string
	inProcess sync.Mutex
	file      *os.File
	// heldByUs is set if the last attempt got the flock, so that any present holder is in this process.
	heldByUs atomic.Bool
}

// openRunLock opens or creates the lock file at path, without taking the lock.
func openRunLock(path string) (*runLock, error) {
	l := &runLock{path: path}
	return l, l.open()
}

// open opens the lock file unless it is open already. If the disk is too full to create it, open leaves
// file nil and succeeds: no other process can hold the lock then, and an eviction is just what is needed.
func (l *runLock) open() (err error) {
	if l.file != nil {
		return nil
	}
	if l.file, err = os.OpenFile(l.path, os.O_RDONLY|os.O_CREATE, 0o600); isDiskFull(err) {
		return nil
	}
	return err
}

func (l *runLock) close() { l.file.Close() }

// acquire polls for the lock until it gets it, ctx ends, or a timeout passes. It gives up without an error
// once wanted returns false, since the run that holds the lock may have made enough room.
func (l *runLock) acquire(ctx context.Context, wanted func() bool) (acquired bool, err error) {
	for began := time.Now(); ; {
		if acquired, err := l.tryAcquire(); acquired || err != nil {
			return acquired, err
		}
		limit := lockTimeout
		if l.heldByUs.Load() {
			limit = ownRunTimeout
		}
		switch {
		case syncx.Sleep(ctx, lockPoll) != nil:
			return false, ctx.Err()
		case !wanted():
			return false, nil
		case time.Since(began) > limit:
			return false, fmt.Errorf("another eviction has held %s for %s", l.path, limit)
		}
	}
}

// tryAcquire takes the lock if no goroutine or process holds it, and never waits.
func (l *runLock) tryAcquire() (acquired bool, err error) {
	if !l.inProcess.TryLock() {
		return false, nil
	}
	if err = l.open(); err == nil {
		err = l.flock(syscall.LOCK_EX | syscall.LOCK_NB)
	}
	l.heldByUs.Store(err == nil)
	if err == nil {
		return true, nil
	}
	l.inProcess.Unlock()
	if errors.Is(err, syscall.EWOULDBLOCK) {
		return false, nil
	}
	return false, fmt.Errorf("lock %s: %w", l.path, err)
}

func (l *runLock) release() {
	_ = l.flock(syscall.LOCK_UN) // fails only once the file is closed, which unlocks it too
	l.inProcess.Unlock()
}

// flock calls flock(2) on the lock file, and does nothing if there is none.
func (l *runLock) flock(how int) error {
	if l.file == nil {
		return nil
	}
	return syscall.Flock(int(l.file.Fd()), how)
}
