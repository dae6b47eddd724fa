package state

import (
	"errors"
	"slices"
	"time"

	"dormouse/internal/event"
	"dormouse/internal/store"
	"dormouse/internal/syncx"
	"dormouse/watcher"
)

const (
	// A call to a sink that has failed is retried after firstRetry, which doubles up to maxRetry.
	firstRetry, maxRetry = time.Second, time.Minute
	// keptErrors is how many of a tenant's sync errors are remembered.
	keptErrors = 10
)

// schedule decides when one tenant is synced, runs its syncs one at a time, and
// records how they end. The tenant's mutex guards it, and its Locked methods need that mutex.
type schedule struct {
	tenant *tenant
	// syncRecord is what the database and the API report about the tenant's syncs.
	syncRecord store.SyncRecord
	// timer requests the next sync, if one is planned.
	timer *time.Timer
	// intervalStart is when the wait for the next periodic sync began.
	intervalStart time.Time
	// current is under way, and next is waiting for it. Either may be nil.
	current, next *syncAttempt
	// running is set while there is a goroutine in runAttempts.
	running bool
}

// syncAttempt is one attempt to sync a tenant, shared by all who wait for it.
type syncAttempt struct {
	*syncx.Future[Result]
	reason Reason
}

// record returns a copy of the sync record, which says how the tenant's last syncs have ended.
func (s *schedule) record() store.SyncRecord {
	s.tenant.mu.Lock()
	defer s.tenant.mu.Unlock()
	return s.syncRecord
}

// request returns a sync attempt that will cover the files as they are now, and does not wait for it. It joins the queued
// attempt, or the running one if no container has the files, and reason is then ignored. Otherwise it starts one.
func (s *schedule) request(reason Reason) *syncAttempt {
	s.tenant.mu.Lock()
	defer s.tenant.mu.Unlock()
	return s.requestLocked(reason)
}

func (s *schedule) requestLocked(reason Reason) *syncAttempt {
	if s.current != nil && s.tenant.container == "" {
		return s.current // no app can have changed the files since it began
	}
	return s.enqueueLocked(reason)
}

// enqueueLocked returns an attempt that has yet to begin, and makes sure that a goroutine will run it.
func (s *schedule) enqueueLocked(reason Reason) *syncAttempt {
	if s.next == nil {
		s.next = &syncAttempt{syncx.NewFuture[Result](), reason}
	}
	if !s.running {
		s.stopTimerLocked()
		s.running = true
		s.tenant.refs++
		if !s.tenant.background.Go(s.runAttempts) {
			s.next.Finish(Result{}, ErrClosed) // running stays set, so every later request gets this attempt too
		}
	}
	return s.next
}

// runAttempts runs the queued attempts one after another, and then drops the reference that enqueueLocked took.
func (s *schedule) runAttempts() {
	defer s.tenant.unref()
	for attempt := s.dequeue(); attempt != nil; attempt = s.dequeue() {
		attempt.Finish(s.runAttempt(attempt.reason))
	}
}

// dequeue makes the next attempt the current one, and returns it. If there is none, it sets the timer and returns nil.
func (s *schedule) dequeue() *syncAttempt {
	s.tenant.mu.Lock()
	defer s.tenant.mu.Unlock()
	s.current, s.next = s.next, nil
	s.running = s.current != nil
	s.resetTimerLocked()
	return s.current
}

// runAttempt syncs the tenant under its file lock, and records the outcome. It begins again whenever it is
// preempted, until the Manager closes.
func (s *schedule) runAttempt(reason Reason) (Result, error) {
	for s.tenant.fileLock.Acquire(s.tenant.background.Context()) == nil {
		result, done, err := s.syncUnlessPreempted(reason)
		s.tenant.releaseLock()
		if done {
			return result, err
		}
	}
	return Result{}, ErrClosed
}

// syncUnlessPreempted syncs the tenant, and records the outcome. If another operation wants the tenant's file lock,
// which the caller holds, or the Manager closes, it stops early, records nothing, and is not done.
func (s *schedule) syncUnlessPreempted(reason Reason) (result Result, done bool, err error) {
	t := s.tenant
	ctx, cancel := t.preemptibleContext(t.background.Context())
	defer cancel(nil)
	if ctx.Err() != nil {
		return Result{}, false, nil
	}
	result, err = t.pullAndUpload(ctx, reason)
	if err != nil && ctx.Err() != nil {
		return Result{}, false, nil
	}
	// Once the lock is released the files may change, so no later request may join this attempt.
	t.withMutex(func() { s.current = nil })
	if t.hasLocalCopy() {
		s.recordOutcome(result, err)
	} else {
		s.recordNothingToUpload()
	}
	return result, true, err
}

// recordOutcome updates the sync record, here and in the database, after a sync or a download. It plans the next sync, which after a
// failure other than a conflict is a retry with back-off. It publishes a failure, unless that only repeats the last one.
func (s *schedule) recordOutcome(result Result, err error) {
	t, now := s.tenant, time.Now()
	t.mu.Lock()
	rec := s.syncRecord
	if err == nil || errors.Is(err, ErrConflict) {
		if !result.unconfirmed {
			rec.At = now
		}
		rec = store.SyncRecord{State: store.Synced, Snapshot: string(result.Snapshot), At: rec.At, Errors: rec.Errors}
		if err != nil {
			rec.State = store.SyncConflict
		}
	} else {
		rec.State, rec.Pending = store.SyncFailing, result.Changed
		rec.RetryAt = now.Add(syncx.Backoff(firstRetry, maxRetry, rec.Failures))
		rec.Failures++
	}
	var repeated bool
	if err != nil {
		repeated = rec.Failures != 1 && len(rec.Errors) > 0 && rec.Errors[0].Message == err.Error()
		rec.Errors = slices.Concat([]store.SyncError{{At: now, Message: err.Error()}}, rec.Errors[:min(len(rec.Errors), keptErrors-1)])
	}
	s.syncRecord, s.intervalStart = rec, now
	s.resetTimerLocked()
	t.mu.Unlock()

	if err != nil && !repeated {
		t.Notify(watcher.Event{Type: event.SyncFailed, Service: t.key.String(), Message: "the sink lacks the latest state, so the local copy is kept", Err: err})
	}
	_ = t.Store.PutSyncRecord(t.background.Context(), t.key, rec) // only a report, and the disk may be full
}

// recordNothingToUpload marks a tenant that has no local copy as synced, which ends its
// retries. The record keeps what it says about the last snapshot.
func (s *schedule) recordNothingToUpload() {
	t := s.tenant
	t.mu.Lock()
	rec := s.syncRecord
	unsynced := rec.State != "" && rec.State != store.Synced && rec.State != store.SyncConflict
	if unsynced {
		rec.State, rec.Pending, rec.RetryAt = store.Synced, 0, time.Time{}
		s.syncRecord = rec
	}
	t.mu.Unlock()
	if unsynced {
		_ = t.Store.PutSyncRecord(t.background.Context(), t.key, rec) // only a report
	}
}

// markPendingLocked records that the sink may lack some of the files, and plans a sync if the pool syncs on release.
func (s *schedule) markPendingLocked() {
	if s.syncRecord.State != store.SyncFailing {
		s.syncRecord.State = store.SyncPending
	}
	s.resetTimerLocked()
}

// resetTimerLocked stops the timer, and sets it for the tenant's next sync, if one is called for: a retry, a sync on release, or a
// periodic sync. It sets none while a sync runs, the files are half moved, the pool's sink is not known, or the Manager is closing.
func (s *schedule) resetTimerLocked() {
	s.stopTimerLocked()
	t := s.tenant
	storage := t.storages.get(t.key.Pool)
	var wait time.Duration
	var reason Reason
	switch {
	case storage == nil || s.running || t.background.Context().Err() != nil || t.intactDir == "" && t.checkNotMidMove() != nil:
		return
	case s.syncRecord.State == store.SyncFailing:
		wait, reason = min(time.Until(s.syncRecord.RetryAt), maxRetry), OnRetry
	case s.syncRecord.State == store.SyncPending && storage.OnRelease:
		reason = OnRelease
	case t.app != nil && storage.Interval > 0: // at most one interval, even if the clock has been set back
		wait, reason = min(time.Until(s.intervalStart.Add(storage.Interval)), storage.Interval), OnInterval
	default:
		return
	}
	var timer *time.Timer
	timer = time.AfterFunc(wait, func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		if s.timer == timer {
			s.requestLocked(reason)
		}
	})
	s.timer = timer
}

func (s *schedule) stopTimerLocked() {
	if s.timer != nil {
		s.timer.Stop()
		s.timer = nil
	}
}
