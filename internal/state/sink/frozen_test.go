package sink_test

import (
	"context"
	"sync/atomic"
	"testing"
	"time"

	"dormouse/internal/state/sink"
	"dormouse/internal/testenv"
)

func TestWritesToAFrozenDirectoryEndWithTheirContextAndNeverTakeEffect(t *testing.T) {
	t.Parallel()
	dir := testenv.XFS(t)
	s := sink.Dir(dir)
	fill(t, s, "a/pack", "b/head", "c/other")
	_, version, err := s.Load(t.Context(), "b/head")
	testenv.Check(t, err)

	thaw := testenv.Freeze(t, dir)
	var waited atomic.Bool
	defer time.AfterFunc(30*time.Second, func() {
		waited.Store(true)
		thaw()
	}).Stop()
	for _, change := range []func(context.Context) error{
		func(ctx context.Context) error { return write(ctx, s, "a/pack", "late") },
		func(ctx context.Context) error {
			_, err := s.Swap(ctx, "b/head", version, []byte("late"))
			return err
		},
	} {
		ctx, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
		err := change(ctx)
		cancel()
		wantError(t, err, sink.ErrUnavailable, "deadline exceeded")
	}
	wantContent(t, s, "c/other", "c/other")
	if waited.Load() {
		t.Fatal("a call waited for the filesystem to be thawed")
	}

	thaw()
	testenv.Eventually(t, "the abandoned writes have returned", func() bool { return !sink.Busy(dir) })
	wantContent(t, s, "a/pack", "a/pack")
	wantContent(t, s, "b/head", "b/head")
	wantTree(t, dir, "a/ a/pack b/ b/head c/ c/other")
}
