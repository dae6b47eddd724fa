package state

import (
	"context"
	"errors"
	"fmt"

	"dormouse/internal/event"
	"dormouse/internal/state/snapshot"
	"dormouse/watcher"
)

// readHead reads the tenant's head. One that is damaged, missing or out of date
// is rebuilt if the snapshots that it should name are there. The tenant's lock is held.
func (k *Manager) readHead(ctx context.Context, t *tenant, v *vault, rec record) (snapshot.Head, error) {
	repo := v.repo(t.key.Tenant)
	head, cause := repo.Head(ctx)
	missing := cause == nil && head.Generation == 0 && (rec.Snapshot != "" || !t.hasFiles())
	behind := cause == nil && head.Generation < rec.Generation
	if !missing && !behind && !errors.Is(cause, snapshot.ErrDamaged) || k.leavesRepairToAnother(t, rec) {
		return head, cause
	}

	last, _ := snapshot.ReadHead(t.home.path(headFile)) // without it, the manifests alone have to do
	if cause == nil {
		var mendable bool
		var err error
		if missing {
			mendable, err = repo.HasData(ctx)
		} else {
			mendable, err = repo.HasManifest(ctx, last, rec.Snapshot)
		}
		if !mendable || head.Generation > 0 && head.Generation >= last.Generation {
			return head, err
		}
		cause = errors.New("the head was missing or out of date")
	}
	if k.isOutdated(t, rec) || last.Current != rec.Snapshot && !rec.Aside {
		last.Current = "" // there has been a later one
	}
	head, err := repo.Rebuild(ctx, last, rec.Generation)
	if err != nil {
		return head, fmt.Errorf("rebuild the head: %w", err)
	}
	k.Notify(watcher.Event{Type: event.Repaired, Service: t.key.String(), Message: "rebuilt the list of snapshots in the sink", Err: cause})
	return head, nil
}

// currentHead is readHead for a caller without the tenant's lock, which it takes only if the head needs it.
func (k *Manager) currentHead(ctx context.Context, t *tenant, v *vault) (head snapshot.Head, err error) {
	rec, err := t.home.record()
	if err != nil {
		return head, err
	}
	head, err = v.repo(t.key.Tenant).Head(ctx)
	suspect := head.Generation < rec.Generation || head.Generation == 0 && !k.HasFiles(t.key)
	if err == nil && !suspect || err != nil && !errors.Is(err, snapshot.ErrDamaged) {
		return head, err
	}
	err = k.urgently(ctx, t.key, func(t *tenant) error {
		rec, err := t.home.record()
		if err == nil {
			head, err = k.readHead(ctx, t, v, rec)
		}
		return err
	})
	return head, err
}

// leavesRepairToAnother reports whether another node has a later copy of the tenant and of its head, and this one does not own it.
func (k *Manager) leavesRepairToAnother(t *tenant, rec record) bool {
	return k.isOutdated(t, rec) && k.epochOf(t) == 0
}

// copyHeadIfNone gives a home from before heads were copied its first copy.
func (h home) copyHeadIfNone(head snapshot.Head) {
	if head.Current != "" && !mayExist(h.path(headFile)) {
		_ = head.Write(h.path(headFile)) // a tenant that has no home here needs none
	}
}

// rememberHead keeps a copy of a head that has just been read or written, and
// forgets the damage that it has left behind. One of its snapshots may be known to be sound.
func (k *Manager) rememberHead(t *tenant, head snapshot.Head, sound snapshot.ID) {
	_ = head.Write(t.home.path(headFile)) // without it, a rebuilt head lacks the snapshots' ids and names
	k.damage.keepThoseOf(t.key, head, sound)
}
