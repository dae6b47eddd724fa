package state

import (
	"context"
	"errors"
	"fmt"
	"time"

	"dormouse/internal/state/sink"
	"dormouse/internal/state/snapshot"
)

// follows reports whether the local copy goes on from the sink's head, and so may take its place.
func (k *Keeper) follows(head snapshot.Head, h home, rec record) bool {
	if head.Epoch > rec.Epoch && (head.Current != rec.Snapshot || !h.synced(nil)) {
		return false // another node has served the tenant since, even if it has yet to write
	}
	current, exists := head.Find(head.Current)
	if !exists || current.ID == rec.Snapshot {
		return true
	}
	// A backup of the data directory can be one snapshot behind too, but it has its index.
	unrecorded := current.Base == rec.Snapshot && !mayExist(h.path(indexFile))
	return current.Writer == k.Installation && (unrecorded || rec.isAhead(head))
}

// glance reads the head where we can do without it.
func glance(ctx context.Context, repo snapshot.Repo) (snapshot.Head, error) {
	ctx, cancel := context.WithTimeout(ctx, glanceTimeout)
	defer cancel()
	return repo.Head(ctx)
}

// verify has the local copy sent again if the sink has lost what it once acknowledged.
// One that is away is believed, or its outage would fill the disk. The tenant's lock is held.
func (k *Keeper) verify(ctx context.Context, t *tenant, v *vault) (sound bool, err error) {
	var away bool
	k.locked(func() { away = time.Now().Before(v.awayUntil) })
	rec, err := t.home.record()
	if err != nil || away {
		return away, err
	}
	switch head, err := glance(ctx, v.repo(t.key.Tenant)); {
	case ctx.Err() != nil: // which says nothing of the sink
		return false, context.Cause(ctx)
	case errors.Is(err, sink.ErrUnavailable), errors.Is(err, context.DeadlineExceeded):
		k.locked(func() { v.awayUntil = time.Now().Add(maxRetry) })
	case rec.isLostFrom(head):
		return false, k.resend(t)
	}
	return true, nil
}

// resend has the local copy uploaded again, as far as the sink lacks it. The tenant's lock is held.
func (k *Keeper) resend(t *tenant) error {
	defer k.locked(func() { k.markPending(t) })
	t.upload = nil // its packs may be gone too
	return t.home.distrust()
}

// secure gets the files at home into the sink whose head this is, as an aside if need be. The tenant's lock is held.
func (k *Keeper) secure(ctx context.Context, t *tenant, v *vault, head snapshot.Head, reason Reason) error {
	rec, err := t.home.record()
	if err == nil && rec.isLostFrom(head) {
		err = k.resend(t)
	}
	if err != nil {
		return err
	}
	result, err := k.snapshot(ctx, t, v, reason)
	if k.note(t, result, err); err != nil && !errors.Is(err, ErrConflict) {
		return fmt.Errorf("take a snapshot of the present files first: %w", err)
	}
	return nil
}

// makeWay deletes the files at home, which have been secured, for the head to be downloaded.
func (k *Keeper) makeWay(t *tenant) error {
	if err := k.amend(t, func(rec *record) { rec.Replaced = true }); err != nil {
		return err
	}
	return k.Local.dropState(t.home)
}
