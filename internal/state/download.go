package state

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"dormouse/config"
	"dormouse/internal/state/cache"
	"dormouse/internal/state/disk"
	"dormouse/internal/state/snapshot"
)

// fetch makes the files at home those of the sink's head, unless they go on
// from it. A new tenant is left without any. The tenant's lock is held.
func (k *Keeper) fetch(ctx context.Context, t *tenant, v *vault) error {
	rec, err := t.home.record()
	if err != nil {
		return err
	}
	repo := v.repo(t.key.Tenant)
	var head snapshot.Head
	if t.home.hasState() {
		if head, err = glance(ctx, repo); err != nil {
			return context.Cause(ctx) // the tenant keeps working while its sink is away
		}
		if head.Current == "" && rec.Snapshot != "" {
			return k.resend(t)
		}
		if k.follows(head, rec) {
			return nil
		}
		if err := k.giveWay(ctx, t, v); err != nil {
			return err
		}
	}

	if head, err = repo.Head(ctx); err != nil {
		return fmt.Errorf("look for a snapshot: %w", err)
	}
	if head.Current == "" && rec.Snapshot != "" {
		return fmt.Errorf("%w: %s is not under %s; put it back or correct sync.sink, or delete the tenant to start it empty", ErrSnapshotsLost, rec.Snapshot, v.Sink)
	}
	return k.download(ctx, t, v, head)
}

func glance(ctx context.Context, repo snapshot.Repo) (snapshot.Head, error) {
	ctx, cancel := context.WithTimeout(ctx, glanceTimeout)
	defer cancel()
	return repo.Head(ctx)
}

// resend has all of the files at home uploaded, since the sink has lost them.
func (k *Keeper) resend(t *tenant) error {
	defer k.locked(func() { k.markPending(t) })
	return t.home.remove(indexFile, syncedFile)
}

// giveWay removes files at home that the head has moved on from, once the sink has them too.
func (k *Keeper) giveWay(ctx context.Context, t *tenant, v *vault) error {
	result, err := k.snapshot(ctx, t, v, OnRetry)
	if k.note(t, result, err); err != nil && !errors.Is(err, ErrConflict) {
		return fmt.Errorf("keep the local files aside, since the sink has newer ones: %w", err)
	}
	return k.Local.dropState(t.home)
}

// download makes room for the current snapshot, if there is one, and restores it.
func (k *Keeper) download(ctx context.Context, t *tenant, v *vault, head snapshot.Head) (err error) {
	current, exists := head.Find(head.Current)
	done, err := k.Cache.Admit(ctx, t.key, current.Bytes)
	if err != nil {
		return err
	}
	defer done()
	if !exists {
		return nil
	}
	if err := acquire(ctx, v.downloads); err != nil {
		return err
	}
	defer func() { <-v.downloads }()

	began, repo, incoming := time.Now(), v.repo(t.key.Tenant), k.Local.scratch()
	defer disk.RemoveAll(incoming) //nolint:errcheck // the next start removes what is left
	index, err := repo.Load(ctx, head, current.ID)
	if err == nil {
		err = repo.Restore(ctx, index, incoming, k.progress(t, Downloading))
	}
	if err != nil {
		return fmt.Errorf("restore the snapshot %s: %w", current.ID, k.Cache.Explain(err, cache.PrepareStep))
	}
	if err := k.settle(t, v, index, incoming); err != nil {
		return k.Cache.Explain(err, cache.MetadataCommit)
	}
	k.Cache.Changed(t.key)
	k.note(t, Result{Snapshot: current.ID}, nil)
	k.Notify(Event{
		Type: EventRestored, Key: t.key, Figures: map[string]int64{"restored_bytes": current.Bytes},
		Message: fmt.Sprintf("%s: %d paths, %s, in %s", current.ID, current.Files, sizeOf(current.Bytes), time.Since(began).Round(time.Millisecond)),
	})
	return nil
}

// settle makes a restored directory the tenant's state. Its records go first: without it they mean nothing.
func (k *Keeper) settle(t *tenant, v *vault, index *snapshot.Index, incoming string) error {
	h := t.home
	if err := k.Local.makeHome(h); err != nil {
		return err
	}
	rec, err := h.takeNotes(index.Notes)
	if err != nil {
		return err
	}
	rec.Snapshot, rec.Terms = index.ID, v.terms
	// No snapshot has the files of such a mapping.
	rec.Incomplete = rec.Incomplete || slices.ContainsFunc(v.Mappings, func(m config.Mapping) bool { return m.Direction == config.Download })
	if err := errors.Join(h.setAccess(index.Root), h.setRecord(rec), h.markSynced(v)); err != nil {
		return err
	}
	_ = index.Write(h.path(indexFile)) // only a shortcut
	if err := os.Rename(incoming, h.state()); err != nil {
		return err
	}
	return syncDir(string(h))
}
