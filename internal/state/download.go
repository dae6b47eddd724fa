package state

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/dustin/go-humanize/english"

	"dormouse/config"
	"dormouse/internal/durable"
	"dormouse/internal/event"
	"dormouse/internal/state/cache"
	"dormouse/internal/state/disk"
	"dormouse/internal/state/sink"
	"dormouse/internal/state/snapshot"
	"dormouse/watcher"
)

// fetch makes the files at home those of the sink's head, unless they go on
// from it. A new tenant is left without any. The tenant's lock is held.
func (k *Manager) fetch(ctx context.Context, t *tenant, v *vault) error {
	rec, err := t.home.record()
	if err != nil {
		return err
	}
	local, epoch := t.home.hasState(), k.epochOf(t)
	// The tenant keeps working while its sink is away, unless another node may have had it.
	dispensable := local && epoch <= rec.Epoch
	var head snapshot.Head
	if dispensable {
		head, err = glance(ctx, v.repo(t.key.Tenant))
	} else {
		head, err = k.readHead(ctx, t, v, rec)
	}
	switch {
	case dispensable && errors.Is(err, snapshot.ErrDamaged):
		return k.resend(t)
	case err != nil && dispensable:
		return context.Cause(ctx)
	case err != nil:
		return fmt.Errorf("look for a snapshot: %w", err)
	}
	if local && head.Current != "" && k.isOutdated(t, rec) {
		if err := k.checkNotRolledBack(t, v, head); err != nil {
			return err // another node has the only copy of the latest state
		}
	}
	switch {
	case local && !k.follows(head, t, rec):
		return k.giveWay(ctx, t, v)
	case !local:
		if err := k.checkNotLost(ctx, t, v, head, rec); err != nil {
			return k.damage.noteLoss(t.key, err)
		}
	}
	if head, err = k.fence(ctx, t, v, head, epoch); errors.Is(err, sink.ErrConflict) {
		return k.fetch(ctx, t, v) // the last owner's last snapshot has just come in
	}
	switch {
	case err != nil:
		return err
	case !local:
		return k.download(ctx, t, v, head)
	case rec.isLostFrom(head):
		return k.resend(t)
	}
	return nil
}

// giveWay replaces files at home that the head has moved on from.
func (k *Manager) giveWay(ctx context.Context, t *tenant, v *vault) error {
	if err := k.secure(ctx, t, v, OnRetry); err != nil {
		return fmt.Errorf("the sink has newer files; %w", err)
	}
	if err := k.makeWay(t); err != nil {
		return k.Cache.ExplainFullDisk(err, cache.MetadataCommit)
	}
	return k.fetch(ctx, t, v)
}

// download makes room for the current snapshot, if there is one, and restores it.
func (k *Manager) download(ctx context.Context, t *tenant, v *vault, head snapshot.Head) (err error) {
	current, exists := head.Find(head.Current)
	done, err := k.Cache.Admit(ctx, t.key, current.Bytes)
	if err != nil {
		return err
	}
	defer done()
	if !exists {
		return t.home.remove(ledgerFile) // that of files which are gone would keep the plain ones out
	}
	if err := v.downloads.Acquire(ctx); err != nil {
		return err
	}
	defer v.downloads.Release()

	began, repo, incoming := time.Now(), v.repo(t.key.Tenant), k.Local.scratch()
	defer disk.RemoveAll(incoming) //nolint:errcheck // the next start removes what is left
	index, err := repo.Load(ctx, head, current.ID)
	if err == nil {
		err = repo.Restore(ctx, index, incoming, k.progress(t, Downloading))
	}
	if err != nil {
		err = fmt.Errorf("restore the snapshot %s: %w", current.ID, k.Cache.ExplainFullDisk(err, cache.PrepareStep))
		return k.damage.noteLoss(t.key, withAdvice(err, withoutCopyAdvice))
	}
	if index.SkippedXattrs > 0 {
		k.Log.Warn("restored a tenant without the capabilities and other attributes that only root may set; its snapshot still has them",
			"tenant", t.key.Tenant, "pool", t.key.Pool, "snapshot", current.ID, "count", index.SkippedXattrs)
	}
	if err := k.settle(t, v, head, index, incoming); err != nil {
		return k.Cache.ExplainFullDisk(err, cache.MetadataCommit)
	}
	k.rememberHead(t, head, current.ID)
	k.Cache.Changed(t.key)
	k.note(t, Result{Snapshot: current.ID}, nil)
	k.Notify(watcher.Event{
		Type: event.Restored, Service: t.key.String(), Figures: map[string]int64{"restored_bytes": current.Bytes},
		Message: fmt.Sprintf("%s: %s, %s, in %s", current.ID, english.Plural(current.Files, "path", ""), sizeOf(current.Bytes), time.Since(began).Round(time.Millisecond)),
	})
	return nil
}

// settle makes a restored directory the tenant's state. Its records go first: without it they mean nothing.
func (k *Manager) settle(t *tenant, v *vault, head snapshot.Head, index *snapshot.Index, incoming string) error {
	h := t.home
	if err := k.Local.makeHome(h); err != nil {
		return err
	}
	before, err := h.record()
	if err != nil {
		return err
	}
	rec, err := h.takeNotes(index.Notes)
	if err != nil {
		return err
	}
	rec.Ancestors = before.Ancestors
	rec.Snapshot, rec.Generation, rec.Epoch, rec.Terms = index.ID, head.Generation, head.Epoch, v.terms
	// No snapshot has the files of such a mapping.
	rec.Incomplete = rec.Incomplete || slices.ContainsFunc(v.Mappings, func(m config.Mapping) bool { return m.Direction == config.Download })
	if err := cmp.Or(h.setAccess(index.Root), h.setRecord(rec), h.markSynced(v)); err != nil {
		return err
	}
	_ = index.Write(h.path(indexFile)) // only a shortcut
	if err := os.Rename(incoming, h.state()); err != nil {
		return err
	}
	return durable.SyncDir(string(h))
}
