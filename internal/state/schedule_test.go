package state

import (
	"context"
	"strings"
	"testing"
	"time"

	"dormouse/config"
	"dormouse/internal/event"
	"dormouse/internal/state/sink"
	"dormouse/internal/store"
)

func TestIntervalUploadsOnlyWhatHasChanged(t *testing.T) {
	bubble(t, func(s *installation) {
		dir := s.claim("ann", "a=1")
		advance(s.settings.Interval - time.Second)
		same(s.t, s.reasons(), "")
		advance(2 * time.Second)
		same(s.t, s.filesInSink("ann"), "a=1")

		uploaded := s.bucket.Uploaded()
		advance(3 * s.settings.Interval)
		s.restart(0)
		advance(s.settings.Interval)
		same(s.t, s.bucket.Uploaded(), uploaded)

		put(s.t, dir, "a=2")
		advance(s.settings.Interval)
		s.release("ann")
		advance(instant)
		same(s.t, []string{s.filesInSink("ann"), s.reasons()}, []string{"a=2", "interval interval"})
	})
}

func TestScheduleGoesOnAfterARestart(t *testing.T) {
	bubble(t, func(s *installation) {
		dir := s.claim("ann", "a=1")
		s.sync("ann")
		put(s.t, dir, "a=2")
		s.restart(s.settings.Interval - time.Minute)
		advance(time.Minute - time.Second)
		same(s.t, s.filesInSink("ann"), "a=1")
		advance(2 * time.Second)
		same(s.t, s.filesInSink("ann"), "a=2")

		put(s.t, dir, "a=overdue")
		s.restart(time.Hour)
		advance(instant)
		same(s.t, s.filesInSink("ann"), "a=overdue")
	})
}

func TestChangedIntervalAppliesToLiveClaims(t *testing.T) {
	bubble(t, func(s *installation) {
		s.claim("ann", "a=1")
		s.change(func(c *config.Sync) { c.Interval = 0 })
		advance(time.Hour)
		same(s.t, s.reasons(), "")
		s.change(func(c *config.Sync) { c.Interval = time.Minute })
		advance(instant)
		same(s.t, s.reasons(), "interval")
	})
}

func TestUploadsBackOffAcrossRestartsAndCatchUp(t *testing.T) {
	bubble(t, func(s *installation) {
		s.claim("ann", "a=1", "b=2")
		s.bucket.makeUnreachable()
		s.release("ann")
		advance(instant)
		for i, seconds := range []int{1, 2, 4, 8, 16, 32, 60, 60} {
			if i == 4 {
				s.restart(0)
				advance(instant)
			}
			status := s.status("ann")
			same(s.t, []any{status.State, status.Failures, status.RetryAt.Sub(status.Errors[0].At).Round(time.Second)}, []any{store.SyncFailing, i + 1, time.Duration(seconds) * time.Second})
			advance(time.Until(status.RetryAt) + instant)
		}
		advance(5 * maxRetry)
		status, backlog := s.status("ann"), s.Backlogs()[pool]
		same(s.t, []int{status.Pending, backlog.Paths, backlog.Tenants[store.SyncFailing], len(status.Errors), s.count(event.SyncFailed)}, []int{2, 2, 1, keptErrors, 1})

		s.evictAll()
		wantFiles(s.t, s.dir("ann"), "a=1 b=2")
		s.bucket.clearFailures()
		advance(maxRetry)
		status = s.status("ann")
		same(s.t, []any{status.State, status.Pending, status.Failures, s.filesInSink("ann")}, []any{store.Synced, 0, 0, "a=1 b=2"})
	})
}

func TestOnlyATenantWithALocalCopyIsClaimedWhileTheSinkIsUnreachable(t *testing.T) {
	bubble(t, func(s *installation) {
		s.claimAndRelease("evicted", "a=1")
		s.evictAll()
		s.claimAndRelease("cached", "a=2")
		s.bucket.makeUnreachable()
		wantFiles(s.t, s.claim("cached"), "a=2")
		s.wantError(s.tryClaim("evicted"), sink.ErrUnavailable)
		s.wantError(s.tryClaim("new"), sink.ErrUnavailable)
		s.bucket.clearFailures()
		wantFiles(s.t, s.claim("evicted"), "a=1")
	})
}

func TestClaimDoesNotWaitForTheUploadOfItsRelease(t *testing.T) {
	bubble(t, func(s *installation) {
		s.claim("ann", "a=1")
		s.bucket.SetFault(func(op, _ string) error {
			if op == "put" {
				time.Sleep(time.Second)
			}
			return nil
		})
		s.release("ann")
		advance(instant)
		wantFiles(s.t, s.claim("ann"), "a=1")
		same(s.t, s.reasons(), "")
		advance(time.Minute)
		same(s.t, s.filesInSink("ann"), "a=1")
	})
}

func TestShutdownSyncsEveryClaimWithinItsTime(t *testing.T) {
	bubble(t, func(s *installation) {
		s.claim("ann", "a=1")
		dir := s.claim("bob", "b=1")
		s.ok(s.SyncAll(s.ctx(), OnShutdown))
		same(s.t, []string{s.reasons(), s.filesInSink("bob")}, []string{"shutdown", "b=1"})

		put(s.t, dir, "b=2")
		s.bucket.SetFault(func(_, key string) error {
			if strings.Contains(key, "bob") {
				time.Sleep(time.Minute)
			}
			return nil
		})
		ctx, cancel := context.WithTimeout(s.ctx(), time.Second)
		defer cancel()
		began, err := time.Now(), s.SyncAll(ctx, OnShutdown)
		s.wantError(err, context.DeadlineExceeded)
		same(s.t, []any{time.Since(began), strings.HasPrefix(err.Error(), "1 of 2")}, []any{time.Second, true})
	})
}

func TestWithoutASnapshotOnReleaseTheCopyStays(t *testing.T) {
	bubble(t, func(s *installation) {
		s.change(func(c *config.Sync) { c.OnRelease = false })
		s.claim("ann", "a=1")
		s.release("ann")
		s.restart(time.Hour)
		s.evictAll()
		same(s.t, []any{s.reasons(), s.isLocal("ann"), s.status("ann").State}, []any{"", true, store.SyncPending})
		s.sync("ann")
		s.evictAll()
		same(s.t, []any{s.filesInSink("ann"), s.isLocal("ann")}, []any{"a=1", false})
	})
}

func TestSyncEndsWhenTheManagerCloses(t *testing.T) {
	bubble(t, func(s *installation) {
		s.claim("ann", "a=1")
		s.bucket.SetFault(func(string, string) error {
			time.Sleep(time.Second)
			return errUnreachable
		})
		underWay := make(chan error)
		go func() { underWay <- errOf(s.Sync(s.t.Context(), key("ann"), OnRequest)) }()
		advance(instant)
		s.Close()
		s.wantError(<-underWay, ErrClosed)
		for range 2 {
			s.wantError(errOf(s.Sync(s.t.Context(), key("ann"), OnRequest)), ErrClosed)
		}
	})
}
