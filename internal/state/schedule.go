package state

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/dustin/go-humanize/english"

	"dormouse/internal/event"
	"dormouse/internal/store"
	"dormouse/watcher"
)

const (
	firstRetry = time.Second
	maxRetry   = time.Minute
	// keptErrors is how many of a tenant's errors are remembered.
	keptErrors = 10
)

// Reason is why a snapshot was taken.
type Reason string

// The reasons.
const (
	OnInterval Reason = "interval"
	OnRelease  Reason = "release"
	OnRequest  Reason = "request"
	OnShutdown Reason = "shutdown"
	OnImport   Reason = "import"
	OnExport   Reason = "export"
	OnRestore  Reason = "restore"
	OnHandover Reason = "handover"
	OnRetry    Reason = "retry"
	OnRepair   Reason = "repair"
)

// attempt is one try at a snapshot, shared by all who wait for it.
type attempt struct {
	reason Reason
	done   chan struct{}
	result Result
	err    error
}

func backoff(failures int) time.Duration { return min(firstRetry<<min(failures, 16), maxRetry) }

// Sync returns once the sink has the tenant's state as it is now, or says why
// it has not. The upload belongs to the keeper: it goes on if ctx ends, and is
// tried again if it fails.
func (k *Manager) Sync(ctx context.Context, key store.Key, reason Reason) (Result, error) {
	return k.await(ctx, k.begin(key, reason))
}

// SyncSoon is Sync without the wait.
func (k *Manager) SyncSoon(key store.Key, reason Reason) { k.begin(key, reason) }

// SyncAll is Sync for every tenant that has a container, or whose last snapshot is overdue.
func (k *Manager) SyncAll(ctx context.Context, reason Reason) error {
	attempts := map[store.Key]*attempt{}
	k.locked(func() {
		for key, t := range k.tenants {
			if t.app != nil || t.working || t.timer != nil {
				attempts[key] = k.request(t, reason)
			}
		}
	})
	var failures []error
	for key, a := range attempts {
		if _, err := k.await(ctx, a); err != nil {
			failures = append(failures, fmt.Errorf("%s: %w", key, err))
		}
	}
	if len(failures) == 0 {
		return nil
	}
	return fmt.Errorf("%d of %s failed, such as that of %w", len(failures), english.Plural(len(attempts), "snapshot", ""), failures[0])
}

func (k *Manager) begin(key store.Key, reason Reason) (a *attempt) {
	t := k.hold(key)
	defer k.drop(t)
	k.locked(func() { a = k.request(t, reason) })
	return a
}

func (k *Manager) await(ctx context.Context, a *attempt) (Result, error) {
	select {
	case <-a.done:
	case <-ctx.Done():
	case <-k.ctx.Done():
	}
	select {
	case <-a.done: // which counts, even if the time is up too
		return a.result, a.err
	default:
		return Result{}, cmp.Or(context.Cause(ctx), ErrClosed)
	}
}

// request returns an attempt that will cover the files as they are now. k.mu is held.
func (k *Manager) request(t *tenant, reason Reason) *attempt {
	if t.current != nil && t.container == "" {
		return t.current // at home, nothing changes behind its back
	}
	return k.enqueue(t, reason)
}

// enqueue returns an attempt that has yet to begin. k.mu is held.
func (k *Manager) enqueue(t *tenant, reason Reason) *attempt {
	if t.next == nil {
		t.next = &attempt{reason: reason, done: make(chan struct{})}
	}
	if !t.working {
		t.disarm()
		t.working = true
		t.holds++
		k.spawn(func() { k.work(t) })
	}
	return t.next
}

// work makes a tenant's attempts, one after another.
func (k *Manager) work(t *tenant) {
	defer k.drop(t)
	for {
		var a *attempt
		k.locked(func() {
			a, t.current, t.next = t.next, t.next, nil
			t.working = a != nil
			k.arm(t)
		})
		if a == nil {
			return
		}
		err := k.politely(t, func(ctx context.Context) bool {
			if a.result, a.err = k.exchange(ctx, t, a.reason); a.err != nil && ctx.Err() != nil {
				return false
			}
			// While we have the lock: after that, this attempt is of the past.
			k.locked(func() { t.current = nil })
			if t.hasFiles() {
				k.note(t, a.result, a.err)
			} else {
				k.noteNothingToSend(t)
			}
			return true
		})
		if err != nil {
			a.err = err
		}
		close(a.done)
	}
}

// note records how an attempt ended.
func (k *Manager) note(t *tenant, result Result, err error) {
	var sync store.SyncRecord
	var repeated bool
	k.locked(func() {
		s, now := &t.sync, time.Now()
		t.checked = now
		if err == nil || errors.Is(err, ErrConflict) {
			confirmed := now
			if result.unconfirmed {
				confirmed = s.At
			}
			*s = store.SyncRecord{State: store.Synced, Snapshot: string(result.Snapshot), At: confirmed, Errors: s.Errors}
			if err != nil {
				s.State = store.SyncConflict
			}
		} else {
			s.State, s.Pending, s.RetryAt = store.SyncFailing, result.Changed, now.Add(backoff(s.Failures))
			s.Failures++
		}
		if err != nil {
			repeated = s.Failures != 1 && len(s.Errors) > 0 && s.Errors[0].Message == err.Error()
			s.Errors = slices.Concat([]store.SyncError{{At: now, Message: err.Error()}}, s.Errors[:min(len(s.Errors), keptErrors-1)])
		}
		sync = *s
		k.arm(t)
	})
	if err != nil && !repeated {
		k.Notify(watcher.Event{Type: event.SyncFailed, Service: t.key.String(), Message: "the sink lacks the latest state, so the local copy is kept", Err: err})
	}
	_ = k.Store.PutSyncRecord(k.ctx, t.key, sync) // only a report, and the disk may be full
}

// noteNothingToSend ends the attempts of a tenant without a local copy. What is known of its last snapshot stays.
func (k *Manager) noteNothingToSend(t *tenant) {
	var sync store.SyncRecord
	var changed bool
	k.locked(func() {
		changed = t.sync.State != "" && t.sync.State != store.Synced && t.sync.State != store.SyncConflict
		if changed {
			t.sync.State, t.sync.Pending, t.sync.RetryAt = store.Synced, 0, time.Time{}
		}
		sync = t.sync
	})
	if changed {
		_ = k.Store.PutSyncRecord(k.ctx, t.key, sync) // only a report
	}
}

// arm sets the timer for the tenant's next snapshot, if one is to come. k.mu is held.
func (k *Manager) arm(t *tenant) {
	t.disarm()
	v := k.vaults[t.key.Pool]
	var wait time.Duration
	var reason Reason
	switch {
	case v == nil || t.working || k.ctx.Err() != nil || t.stranded == "" && t.unsettled() != nil:
		return
	case t.sync.State == store.SyncFailing:
		wait, reason = min(time.Until(t.sync.RetryAt), maxRetry), OnRetry
	case t.sync.State == store.SyncPending && v.OnRelease:
		reason = OnRelease
	case t.app != nil && v.Interval > 0:
		wait, reason = min(time.Until(t.checked.Add(v.Interval)), v.Interval), OnInterval // whatever the clock has done
	default:
		return
	}
	var timer *time.Timer
	timer = time.AfterFunc(wait, func() {
		k.locked(func() {
			if t.timer == timer {
				k.request(t, reason)
			}
		})
	})
	t.timer = timer
}

func (t *tenant) disarm() {
	if t.timer != nil {
		t.timer.Stop()
		t.timer = nil
	}
}

// markPending notes that the sink may lack some of the files of a claim that has ended. k.mu is held.
func (k *Manager) markPending(t *tenant) {
	if t.sync.State != store.SyncFailing {
		t.sync.State = store.SyncPending
	}
	k.arm(t)
}

// survey finds the state that an earlier process, or other terms, have left unsynced.
func (k *Manager) survey(v *vault) {
	keys, err := k.Local.tenantsOf(v.pool)
	if err != nil {
		k.Log.Error("cannot look for state that is not in its sink", "pool", v.pool, "error", err)
	}
	var outdated []store.Key
	for _, key := range keys {
		if h := k.Local.home(key); k.ctx.Err() == nil && h.hasState() && !h.synced(v) {
			if h.syncedWithoutXattrs(v) {
				outdated = append(outdated, key)
				continue
			}
			t := k.hold(key)
			k.locked(func() {
				switch {
				case t.container != "":
				case t.working && v.OnRelease: // perhaps on the old terms
					k.enqueue(t, OnRetry)
				default:
					k.markPending(t)
				}
			})
			k.drop(t)
		}
	}
	// One at a time, since after an upgrade these are all the tenants in the cache.
	for _, key := range outdated {
		if k.ctx.Err() == nil && k.Local.home(key).syncedWithoutXattrs(v) {
			_, _ = k.Sync(k.ctx, key, OnRetry) // a failure is reported, and tried again
		}
	}
}
