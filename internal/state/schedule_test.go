package state

import (
	"context"
	"strings"
	"testing"
	"time"

	"dormouse/config"
	"dormouse/internal/state/sink"
	"dormouse/internal/store"
)

func TestIntervalUploadsOnlyWhatHasChanged(t *testing.T) {
	bubble(t, func(t *testing.T, s *site) {
		dir := s.claim("ann", "a=1")
		pass(s.settings.Interval - time.Second)
		same(t, s.reasons("ann"), "")
		pass(2 * time.Second)
		same(t, s.durable("ann"), "a=1")

		uploaded := s.bucket.Uploaded()
		pass(3 * s.settings.Interval)
		s.restart(0)
		pass(s.settings.Interval)
		same(t, s.bucket.Uploaded(), uploaded)

		put(t, dir, "a=2")
		pass(s.settings.Interval)
		s.leave("ann")
		pass(instant)
		same(t, []string{s.durable("ann"), s.reasons("ann")}, []string{"a=2", "interval interval"})
	})
}

func TestScheduleGoesOnAfterARestart(t *testing.T) {
	bubble(t, func(t *testing.T, s *site) {
		dir := s.claim("ann", "a=1")
		s.sync("ann")
		put(t, dir, "a=2")
		s.restart(s.settings.Interval - time.Minute)
		pass(time.Minute - time.Second)
		same(t, s.durable("ann"), "a=1")
		pass(2 * time.Second)
		same(t, s.durable("ann"), "a=2")

		put(t, dir, "a=overdue")
		s.restart(time.Hour)
		pass(instant)
		same(t, s.durable("ann"), "a=overdue")
	})
}

func TestChangedIntervalAppliesToLiveClaims(t *testing.T) {
	bubble(t, func(t *testing.T, s *site) {
		s.claim("ann", "a=1")
		s.change(func(c *config.Sync) { c.Interval = 0 })
		pass(time.Hour)
		same(t, s.reasons("ann"), "")
		s.change(func(c *config.Sync) { c.Interval = time.Minute })
		pass(instant)
		same(t, s.reasons("ann"), "interval")
	})
}

func TestUploadsBackOffAcrossRestartsAndCatchUp(t *testing.T) {
	bubble(t, func(t *testing.T, s *site) {
		s.claim("ann", "a=1", "b=2")
		s.bucket.goAway()
		s.leave("ann")
		pass(instant)
		for i, seconds := range []time.Duration{1, 2, 4, 8, 16, 32, 60, 60} {
			if i == 4 {
				s.restart(0)
				pass(instant)
			}
			status := s.status("ann")
			same(t, []any{status.State, status.Failures, status.RetryAt.Sub(status.Errors[0].At).Round(time.Second)}, []any{store.SyncFailing, i + 1, seconds * time.Second})
			pass(time.Until(status.RetryAt) + instant)
		}
		pass(5 * maxRetry)
		status, backlog := s.status("ann"), s.Backlogs()[pool]
		same(t, []int{status.Pending, backlog.Paths, backlog.Tenants[store.SyncFailing], len(status.Errors), s.count(EventSyncFailed)}, []int{2, 2, 1, keptErrors, 1})

		s.squeeze()
		holds(t, s.dir("ann"), "a=1 b=2")
		s.bucket.heal()
		pass(maxRetry)
		status = s.status("ann")
		same(t, []any{status.State, status.Pending, status.Failures, s.durable("ann")}, []any{store.Synced, 0, 0, "a=1 b=2"})
	})
}

func TestOnlyATenantWithALocalCopyIsClaimedWhileTheSinkIsAway(t *testing.T) {
	bubble(t, func(t *testing.T, s *site) {
		s.session("evicted", "a=1")
		s.squeeze()
		s.session("cached", "a=2")
		s.bucket.goAway()
		holds(t, s.claim("cached"), "a=2")
		s.refused(s.tryClaim("evicted"), sink.ErrUnavailable)
		s.refused(s.tryClaim("new"), sink.ErrUnavailable)
		s.bucket.heal()
		holds(t, s.claim("evicted"), "a=1")
	})
}

func TestClaimDoesNotWaitForTheUploadOfItsRelease(t *testing.T) {
	bubble(t, func(t *testing.T, s *site) {
		s.claim("ann", "a=1")
		s.bucket.SetFault(func(op, _ string) error {
			if op == "put" {
				time.Sleep(time.Second)
			}
			return nil
		})
		s.leave("ann")
		pass(instant)
		holds(t, s.claim("ann"), "a=1")
		same(t, s.reasons("ann"), "")
		pass(time.Minute)
		same(t, s.durable("ann"), "a=1")
	})
}

func TestShutdownSyncsEveryClaimWithinItsTime(t *testing.T) {
	bubble(t, func(t *testing.T, s *site) {
		s.claim("ann", "a=1")
		dir := s.claim("bob", "b=1")
		s.ok(s.SyncAll(s.ctx, OnShutdown))
		same(t, []string{s.reasons("ann"), s.durable("bob")}, []string{"shutdown", "b=1"})

		put(t, dir, "b=2")
		s.bucket.SetFault(func(string, string) error { time.Sleep(time.Minute); return nil })
		ctx, cancel := context.WithTimeout(s.ctx, time.Second)
		defer cancel()
		began, err := time.Now(), s.SyncAll(ctx, OnShutdown)
		s.refused(err, context.DeadlineExceeded)
		same(t, []any{time.Since(began), strings.HasPrefix(err.Error(), "1 of 2")}, []any{time.Second, true})
	})
}

func TestWithoutASnapshotOnReleaseTheCopyStays(t *testing.T) {
	bubble(t, func(t *testing.T, s *site) {
		s.change(func(c *config.Sync) { c.OnRelease = false })
		s.claim("ann", "a=1")
		s.leave("ann")
		s.restart(time.Hour)
		s.squeeze()
		same(t, []any{s.reasons("ann"), s.isLocal("ann"), s.status("ann").State}, []any{"", true, store.SyncPending})
		s.sync("ann")
		s.squeeze()
		same(t, []any{s.durable("ann"), s.isLocal("ann")}, []any{"a=1", false})
	})
}
