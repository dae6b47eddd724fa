package state

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"dormouse/internal/state/sink"
	"dormouse/internal/state/snapshot"
)

// follows reports whether the local copy goes on from the sink's head, and so may take its place.
func (k *Manager) follows(head snapshot.Head, t *tenant, rec record) bool {
	if head.Epoch > rec.Epoch && (head.Current != rec.Snapshot || !t.home.synced(nil)) {
		return false // another node has served the tenant since, even if it has yet to write
	}
	current, exists := head.Find(head.Current)
	if !exists {
		// Alone, we have the latest copy. In a cluster, a recovered snapshot may be a later owner's.
		isRecovered := func(s snapshot.Summary) bool { return s.Reason == snapshot.Recovered }
		return k.Epoch == nil || !k.isOutdated(t, rec) && !slices.ContainsFunc(head.Snapshots, isRecovered)
	}
	if current.ID == rec.Snapshot || rec.Ancestors.contain(current.ID) {
		return true
	}
	// A backup of the data directory can be one snapshot behind too, but it has its index.
	unrecorded := current.Base == rec.Snapshot && !mayExist(t.home.path(indexFile))
	return current.Writer == k.Installation && (unrecorded || rec.isAhead(head))
}

// isOutdated reports whether the database of a cluster knows of another snapshot than the record's.
func (k *Manager) isOutdated(t *tenant, rec record) bool {
	last := k.lastSynced(t)
	return k.Epoch != nil && last != "" && last != rec.Snapshot && !rec.Ancestors.contain(last)
}

// glance reads the head where we can do without it.
func glance(ctx context.Context, repo snapshot.Repo) (snapshot.Head, error) {
	ctx, cancel := context.WithTimeout(ctx, glanceTimeout)
	defer cancel()
	return repo.Head(ctx)
}

// isAway reports whether an error of [glance] or of a sink says nothing of what the sink holds.
func isAway(err error) bool {
	return errors.Is(err, sink.ErrUnavailable) || errors.Is(err, context.DeadlineExceeded)
}

// stillInSink checks, without reading them, that the objects of an unchanged copy's
// snapshot exist. A sink that is away is believed. The tenant's lock is held.
func (k *Manager) stillInSink(ctx context.Context, t *tenant, v *vault, rec record, index *snapshot.Index, result *Result) (bool, error) {
	repo := v.repo(t.key.Tenant)
	head, err := glance(ctx, repo)
	var damage snapshot.Damage
	if _, kept := head.Find(rec.Snapshot); kept {
		damage, _, err = repo.Check(ctx, head, rec.Snapshot, rec.ifCurrent(index, head))
	}
	switch {
	case ctx.Err() != nil:
		return false, context.Cause(ctx)
	case isAway(err):
		result.unconfirmed = true
		return true, nil
	case err != nil:
		return false, k.resend(t) // the upload rebuilds the head, or says what is wrong with it
	case rec.isLostFrom(head):
		t.needsRepair(errNotInHead(rec.Snapshot), nil, nil)
		return false, k.resend(t)
	case len(damage) > 0:
		t.needsRepair(damage.Err(), damage, index)
		return false, k.resend(t)
	}
	t.home.copyHeadIfNone(head)
	k.confirmStart(ctx, t, v, head, rec)
	return true, nil
}

// resend has the local copy uploaded again, as far as the sink lacks it. The tenant's lock is held.
func (k *Manager) resend(t *tenant) error {
	defer k.locked(func() { k.markPending(t) })
	t.upload = nil // its packs may be gone too
	return t.home.distrust()
}

// secure gets the files at home into the sink, as an aside if need be, and reads
// them back from there, so that they may be deleted. The tenant's lock is held.
func (k *Manager) secure(ctx context.Context, t *tenant, v *vault, reason Reason) (err error) {
	if !t.home.hasState() {
		return nil
	}
	for range 2 { // the second makes good what the first has found damaged
		result, failure := k.snapshot(ctx, t, v, reason)
		k.note(t, result, failure)
		if failure != nil && !errors.Is(failure, ErrConflict) {
			return fmt.Errorf("take a snapshot of the present files first: %w", failure)
		}
		if err = k.readBack(ctx, t, v); err == nil || t.repair == nil {
			break
		}
	}
	if err != nil {
		return fmt.Errorf("read the snapshot of the present files back first: %w", err)
	}
	return nil
}

// makeWay deletes the files at home, which have been secured, for the head to be downloaded.
func (k *Manager) makeWay(t *tenant) error {
	if err := k.amend(t, func(rec *record) { rec.AwaitsDownload = true }); err != nil {
		return err
	}
	return k.Local.dropState(t.home)
}
