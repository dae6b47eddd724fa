package upstream

import (
	"testing"
	"time"
)

func TestReuseLimitFollowsWhatTheAppHasShown(t *testing.T) {
	l := newReuseLimit()
	for _, step := range []struct {
		saw        func(time.Duration)
		idle, want time.Duration
	}{
		{l.recordOpen, time.Millisecond, firstReuseLimit},
		{l.recordOpen, 100 * time.Millisecond, 50 * time.Millisecond},
		{l.recordOpen, time.Second, maxReuseLimit},
		{l.recordClosed, 8 * time.Millisecond, 4 * time.Millisecond},
		{l.recordClosed, time.Second, 4 * time.Millisecond},
	} {
		step.saw(step.idle)
		equal(t, l.get(), step.want)
	}
}

func TestConnectionIsNotDiscardedUnderAnotherRequest(t *testing.T) {
	var c reusableConn
	before := time.Now().Add(-time.Second)
	equal(t, c.acquire(before, false), true)
	equal(t, c.acquire(before, true), true) // the first may not have opened its stream yet
	c.release()
	c.release()
	equal(t, c.acquire(before, true), true) // their responses may be under way
	c.release()

	later := time.Now().Add(time.Second)
	equal(t, c.acquire(later, true), false)
	equal(t, c.acquire(later, false), false)
}
