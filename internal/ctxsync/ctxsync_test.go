package ctxsync

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"
)

func TestWaitsEndWithTheirContext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		late, turn := errors.New("late"), NewTurn()
		ctx, cancel := context.WithTimeoutCause(t.Context(), time.Minute, late)
		defer cancel()
		if Pause(ctx, time.Second) != nil || turn.Take(ctx) != nil || turn.TryTake() {
			t.Fatal("want a pause, and then the turn for one holder")
		}
		if err := turn.Take(ctx); !errors.Is(err, late) {
			t.Errorf("a turn that is held: %v", err)
		}
		if turn.Give(); turn.Take(ctx) == nil || Pause(ctx, 0) == nil || Pause(ctx, time.Hour) == nil {
			t.Error("a context that has ended was let through")
		}
	})
}
