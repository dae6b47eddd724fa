package state

import (
	"cmp"
	"context"

	"dormouse/internal/state/snapshot"
	"dormouse/internal/store"
)

// run is one start of a tenant's app on its files. Runs decide which old
// snapshots retention keeps, so that an app which keeps crashing cannot push out the last good one.
type run struct {
	// base is the snapshot that the files went on from when it began. It is empty if there was none, or that is not known.
	base snapshot.ID
	// confirmed is set once the app has been seen to be stable, or its claim has ended without a failure.
	confirmed bool
	// firstUnconfirmed is set if no unconfirmed run has changed the files since the last
	// confirmed one. Its base then replaces the head's unconfirmed start, which may be out of date.
	firstUnconfirmed bool
}

// beginRun notes that the app is about to start. The tenant's lock is held.
func (k *Manager) beginRun(t *tenant) {
	rec, _ := t.home.record() // then the base is not known
	k.mu.Lock()
	defer k.mu.Unlock()
	next := &run{base: rec.Snapshot}
	if last := t.run; last != nil {
		next.firstUnconfirmed = last.confirmed || last.firstUnconfirmed && last.base == next.base
	}
	t.run = next
}

// Outcome is how a run has ended.
type Outcome int

// The outcomes.
const (
	// Ended is a claim that has ended while its app was sound.
	Ended Outcome = iota
	// FailedEarly is an app that failed before it was stable.
	FailedEarly
	// FailedLate is an app that had been stable, and then failed.
	FailedLate
)

// EndRun is told when a claim ends or loses its container.
func (k *Manager) EndRun(key store.Key, outcome Outcome) {
	k.mu.Lock()
	defer k.mu.Unlock()
	t := k.tenants[key]
	if t == nil || t.run == nil {
		return
	}
	beforeFailure := snapshot.ID(t.sync.Snapshot)
	switch {
	case outcome == Ended:
		t.run.confirmed = true
	case outcome == FailedLate || t.run.confirmed:
		t.run = &run{base: beforeFailure, firstUnconfirmed: true}
	case t.run.base == "":
		t.run.base = beforeFailure // it has no older one to go back to
	}
}

// starts returns what the head should say of the app's starts. The tenant's lock is held.
func (k *Manager) starts(t *tenant, head snapshot.Head) snapshot.Starts {
	stable := t.app != nil && t.app.Stable()
	k.mu.Lock()
	defer k.mu.Unlock()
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

// confirmStart tells the head of a run that has been confirmed without changing
// a file, if the head still has its start as unconfirmed. The tenant's lock is held.
func (k *Manager) confirmStart(ctx context.Context, t *tenant, v *vault, head snapshot.Head, rec record) {
	starts := k.starts(t, head)
	if head.Current != rec.Snapshot || head.Epoch > rec.Epoch || head.Starts.Unconfirmed == "" || starts.Unconfirmed != "" {
		return
	}
	head, err := v.repo(t.key.Tenant).SetStarts(ctx, head, starts)
	if err == nil { // otherwise an older snapshot is kept in place of a newer one
		k.rememberHead(t, head, "")
	}
}
