package state

import (
	"cmp"
	"context"

	"dormouse/internal/state/snapshot"
	"dormouse/internal/store"
)

// appRun is one run of a tenant's app on its files. Runs decide which old snapshots
// retention keeps, so that an app which keeps crashing cannot push out the last good one.
type appRun struct {
	// base is the snapshot that the files were based on when the run began.
	// It is empty if there was none, or that is not known.
	base snapshot.ID
	// confirmed is set once the app has been seen to be stable, or its claim has ended without a failure.
	confirmed bool
	// firstUnconfirmed is set if no unconfirmed run has changed the files since the last confirmed
	// run. Then base replaces the head's unconfirmed start, which may be out of date.
	firstUnconfirmed bool
}

// beginRun records, in memory, that the app is about to start, and from which snapshot. The caller holds the tenant's file lock.
func (t *tenant) beginRun() {
	rec, _ := t.cacheDir.record() // if that fails, the base is not known
	t.mu.Lock()
	defer t.mu.Unlock()
	next := &appRun{base: rec.Snapshot}
	if last := t.run; last != nil {
		next.firstUnconfirmed = last.confirmed || last.firstUnconfirmed && last.base == next.base
	}
	t.run = next
}

// Outcome is how a run of a tenant's app has ended.
type Outcome int

const (
	// Ended means that the claim has ended while its app was healthy.
	Ended Outcome = iota
	// FailedEarly means that the app failed before it was stable.
	FailedEarly
	// FailedLate means that the app had been stable, and then failed.
	FailedLate
)

// EndRun records, in memory, how the run of a tenant's app has ended, which decides the snapshots that retention keeps. A
// good end confirms the snapshot that the run began from, and a failure after a stable run makes the last snapshot the one
// to go back to. Call it when a claim ends or loses its container. It does not take the tenant's file lock.
func (m *Manager) EndRun(key store.Key, outcome Outcome) {
	t := m.tenants.get(key)
	if t == nil {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	beforeFailure := snapshot.ID(t.schedule.syncRecord.Snapshot)
	switch {
	case t.run == nil:
	case outcome == Ended:
		t.run.confirmed = true
	case outcome == FailedLate || t.run.confirmed:
		t.run = &appRun{base: beforeFailure, firstUnconfirmed: true}
	case t.run.base == "":
		t.run.base = beforeFailure // there is no older snapshot to go back to
	}
}

// updatedStarts returns the head's record of which snapshots the app has started from, updated with the
// latest run. It marks that run as confirmed if the app is stable. The caller holds the tenant's file lock.
func (t *tenant) updatedStarts(head snapshot.Head) snapshot.Starts {
	stable := t.app != nil && t.app.Stable()
	t.mu.Lock()
	defer t.mu.Unlock()
	starts := head.Starts
	switch {
	case t.run == nil:
	case t.run.confirmed || stable:
		t.run.confirmed = true
		starts = snapshot.Starts{Confirmed: cmp.Or(t.run.base, starts.Unconfirmed, starts.Confirmed)}
	case t.run.firstUnconfirmed || starts.Unconfirmed == "":
		starts.Unconfirmed = t.run.base
	}
	return starts
}

// confirmStart writes to the head that the latest run is confirmed, if the head still has its start as unconfirmed.
// It is for a run that has changed no file, and so causes no commit. The caller holds the tenant's file lock.
func (r *remoteCopy) confirmStart(ctx context.Context, head snapshot.Head, rec record) {
	starts := r.tenant.updatedStarts(head)
	if head.Current != rec.Snapshot || head.Epoch > rec.Epoch || head.Starts.Unconfirmed == "" || starts.Unconfirmed != "" {
		return
	}
	head, err := r.repo.SetStarts(ctx, head, starts)
	if err == nil { // a failure only keeps an older snapshot in place of a newer one
		r.rememberHead(head, "")
	}
}
