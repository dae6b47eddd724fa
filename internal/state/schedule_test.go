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
	bubble(t, func(s *site) {
		dir := s.claim("ann", "a=1")
		pass(s.settings.Interval - time.Second)
		same(s.t, s.reasons(), "")
		pass(2 * time.Second)
		same(s.t, s.durable("ann"), "a=1")

		uploaded := s.bucket.Uploaded()
		pass(3 * s.settings.Interval)
		s.restart(0)
		pass(s.settings.Interval)
		same(s.t, s.bucket.Uploaded(), uploaded)

		put(s.t, dir, "a=2")
		pass(s.settings.Interval)
		s.leave("ann")
		pass(instant)
		same(s.t, []string{s.durable("ann"), s.reasons()}, []string{"a=2", "interval interval"})
	})
}

func TestScheduleGoesOnAfterARestart(t *testing.T) {
	bubble(t, func(s *site) {
		dir := s.claim("ann", "a=1")
		s.sync("ann")
		put(s.t, dir, "a=2")
		s.restart(s.settings.Interval - time.Minute)
		pass(time.Minute - time.Second)
		same(s.t, s.durable("ann"), "a=1")
		pass(2 * time.Second)
		same(s.t, s.durable("ann"), "a=2")

		put(s.t, dir, "a=overdue")
		s.restart(time.Hour)
		pass(instant)
		same(s.t, s.durable("ann"), "a=overdue")
	})
}

func TestChangedIntervalAppliesToLiveClaims(t *testing.T) {
	bubble(t, func(s *site) {
		s.claim("ann", "a=1")
		s.change(func(c *config.Sync) { c.Interval = 0 })
		pass(time.Hour)
		same(s.t, s.reasons(), "")
		s.change(func(c *config.Sync) { c.Interval = time.Minute })
		pass(instant)
		same(s.t, s.reasons(), "interval")
	})
}

func TestUploadsBackOffAcrossRestartsAndCatchUp(t *testing.T) {
	bubble(t, func(s *site) {
		s.claim("ann", "a=1", "b=2")
		s.bucket.goAway()
		s.leave("ann")
		pass(instant)
		for i, seconds := range []int{1, 2, 4, 8, 16, 32, 60, 60} {
			if i == 4 {
				s.restart(0)
				pass(instant)
			}
			status := s.status("ann")
			same(s.t, []any{status.State, status.Failures, status.RetryAt.Sub(status.Errors[0].At).Round(time.Second)}, []any{store.SyncFailing, i + 1, time.Duration(seconds) * time.Second})
			pass(time.Until(status.RetryAt) + instant)
		}
		pass(5 * maxRetry)
		status, backlog := s.status("ann"), s.Backlogs()[pool]
		same(s.t, []int{status.Pending, backlog.Paths, backlog.Tenants[store.SyncFailing], len(status.Errors), s.count(event.SyncFailed)}, []int{2, 2, 1, keptErrors, 1})

		s.squeeze()
		holds(s.t, s.dir("ann"), "a=1 b=2")
		s.bucket.heal()
		pass(maxRetry)
		status = s.status("ann")
		same(s.t, []any{status.State, status.Pending, status.Failures, s.durable("ann")}, []any{store.Synced, 0, 0, "a=1 b=2"})
	})
}

func TestOnlyATenantWithALocalCopyIsClaimedWhileTheSinkIsAway(t *testing.T) {
	bubble(t, func(s *site) {
		s.session("evicted", "a=1")
		s.squeeze()
		s.session("cached", "a=2")
		s.bucket.goAway()
		holds(s.t, s.claim("cached"), "a=2")
		s.refused(s.tryClaim("evicted"), sink.ErrUnavailable)
		s.refused(s.tryClaim("new"), sink.ErrUnavailable)
		s.bucket.heal()
		holds(s.t, s.claim("evicted"), "a=1")
	})
}

func TestClaimDoesNotWaitForTheUploadOfItsRelease(t *testing.T) {
	bubble(t, func(s *site) {
		s.claim("ann", "a=1")
		s.bucket.SetFault(func(op, _ string) error {
			if op == "put" {
				time.Sleep(time.Second)
			}
			return nil
		})
		s.leave("ann")
		pass(instant)
		holds(s.t, s.claim("ann"), "a=1")
		same(s.t, s.reasons(), "")
		pass(time.Minute)
		same(s.t, s.durable("ann"), "a=1")
	})
}

func TestShutdownSyncsEveryClaimWithinItsTime(t *testing.T) {
	bubble(t, func(s *site) {
		s.claim("ann", "a=1")
		dir := s.claim("bob", "b=1")
		s.ok(s.SyncAll(s.ctx, OnShutdown))
		same(s.t, []string{s.reasons(), s.durable("bob")}, []string{"shutdown", "b=1"})

		put(s.t, dir, "b=2")
		s.bucket.SetFault(func(_, key string) error {
			if strings.Contains(key, "bob") {
				time.Sleep(time.Minute)
			}
			return nil
		})
		ctx, cancel := context.WithTimeout(s.ctx, time.Second)
		defer cancel()
		began, err := time.Now(), s.SyncAll(ctx, OnShutdown)
		s.refused(err, context.DeadlineExceeded)
		same(s.t, []any{time.Since(began), strings.HasPrefix(err.Error(), "1 of 2")}, []any{time.Second, true})
	})
}

func TestWithoutASnapshotOnReleaseTheCopyStays(t *testing.T) {
	bubble(t, func(s *site) {
		s.change(func(c *config.Sync) { c.OnRelease = false })
		s.claim("ann", "a=1")
		s.leave("ann")
		s.restart(time.Hour)
		s.squeeze()
		same(s.t, []any{s.reasons(), s.isLocal("ann"), s.status("ann").State}, []any{"", true, store.SyncPending})
		s.sync("ann")
		s.squeeze()
		same(s.t, []any{s.durable("ann"), s.isLocal("ann")}, []any{"a=1", false})
	})
}
