package syncx

import (
	"context"
	"errors"
	"math"
	"testing"
	"testing/synctest"
	"time"
)

var errLate = errors.New("late")

func forOneMinute(t *testing.T) context.Context {
	t.Helper()
	ctx, cancel := context.WithTimeoutCause(t.Context(), time.Minute, errLate)
	t.Cleanup(cancel)
	return ctx
}

func TestWaitsEndWithTheirContext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, lock := forOneMinute(t), NewSemaphore(1)
		if Sleep(ctx, time.Second) != nil || lock.Acquire(ctx) != nil || lock.TryAcquire() {
			t.Fatal("want a sleep, and then the semaphore for one holder")
		}
		if err := lock.Acquire(ctx); !errors.Is(err, errLate) {
			t.Errorf("a semaphore that is held: %v", err)
		}
		lock.Release()
		if lock.Acquire(ctx) == nil || Sleep(ctx, 0) == nil || Sleep(ctx, time.Hour) == nil {
			t.Error("a context that has ended was let through")
		}
	})
}

func TestBackoffDoublesUpToItsLimit(t *testing.T) {
	for retry, want := range map[int]time.Duration{
		0: time.Second, 1: 2 * time.Second, 5: 32 * time.Second, 6: time.Minute, 40: time.Minute, 64: time.Minute, math.MaxInt: time.Minute,
	} {
		if got := Backoff(time.Second, time.Minute, retry); got != want {
			t.Errorf("retry %d: got %s, want %s", retry, got, want)
		}
	}
}

func TestAKeyedLockExcludesOnlyItsOwnKey(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var locks KeyedLock[string]
		releaseA, errA := locks.Acquire(t.Context(), "a")
		releaseB, errB := locks.Acquire(t.Context(), "b")
		if errA != nil || errB != nil {
			t.Fatal(errA, errB)
		}
		releaseB()
		if _, err := locks.Acquire(forOneMinute(t), "a"); !errors.Is(err, errLate) {
			t.Errorf("a key that is held: %v", err)
		}
		if locks.locks["a"] == nil || locks.locks["b"] != nil {
			t.Error("want only a in use")
		}

		time.AfterFunc(time.Second, releaseA)
		releaseA, err := locks.Acquire(forOneMinute(t), "a")
		if err != nil {
			t.Fatalf("a key that is released during the wait: %v", err)
		}
		releaseA()
		if len(locks.locks) != 0 {
			t.Errorf("%d keys are still in memory", len(locks.locks))
		}
	})
}

func TestAFutureOutlastsAWaiterThatLeaves(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		future, short := NewFuture[int](), forOneMinute(t)
		time.AfterFunc(time.Hour, func() { future.Finish(7, nil) })
		if _, err := future.Wait(short); !errors.Is(err, errLate) {
			t.Errorf("before it has finished: %v", err)
		}
		for _, ctx := range []context.Context{t.Context(), short} {
			if got, err := future.Wait(ctx); got != 7 || err != nil {
				t.Errorf("got %d, %v; want 7", got, err)
			}
		}
	})
}

func TestAGroupWaitsForItsGoroutinesAndThenStartsNoMore(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		parent, cancel := context.WithCancel(t.Context())
		group := NewGroup(parent)
		cancel()
		var returned bool
		group.Go(func() {
			<-group.Context().Done()
			time.Sleep(time.Second)
			returned = true
		})
		group.Close()
		if !returned {
			t.Error("Close returned before the goroutine")
		}
		if group.Go(func() {}) {
			t.Error("a closed group started a goroutine")
		}
	})
}
