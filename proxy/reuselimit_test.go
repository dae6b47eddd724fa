package proxy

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
		{l.sawOpen, time.Millisecond, firstReuseLimit},
		{l.sawOpen, 100 * time.Millisecond, 50 * time.Millisecond},
		{l.sawOpen, time.Second, maxReuseLimit},
		{l.sawClosed, 8 * time.Millisecond, 4 * time.Millisecond},
		{l.sawClosed, time.Second, 4 * time.Millisecond},
	} {
		step.saw(step.idle)
		equal(t, l.get(), step.want)
	}
}
