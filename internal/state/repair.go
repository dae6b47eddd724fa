package state

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"time"

	"dormouse/internal/event"
	"dormouse/internal/state/snapshot"
	"dormouse/watcher"
)

// verifiedFor is how long an eviction relies on an earlier read-back, if none of the objects has been written since.
const verifiedFor = 24 * time.Hour

// repair is damage in the sink that the local copy has yet to make good.
type repair struct {
	cause   error
	objects snapshot.Damage
	// index is that of the snapshot which the copy went on from, in case its manifest is lost. It may be nil.
	index *snapshot.Index
}

// damage returns the damaged objects of a repair that may be nil.
func (r *repair) damage() snapshot.Damage {
	if r == nil {
		return nil
	}
	return r.objects
}

// needsRepair has the next upload make some damage good. The tenant's lock is held.
func (t *tenant) needsRepair(cause error, objects snapshot.Damage, index *snapshot.Index) {
	if t.repair == nil {
		t.repair = &repair{cause: cause, objects: snapshot.Damage{}}
	}
	maps.Copy(t.repair.objects, objects)
	if t.repair.index == nil {
		t.repair.index = index
	}
}

// repairSoon is needsRepair for damage that no upload has found, and so begins one. The tenant's lock is held.
func (k *Manager) repairSoon(t *tenant, cause error, objects snapshot.Damage, index *snapshot.Index) error {
	t.needsRepair(cause, objects, index)
	k.locked(func() { k.request(t, OnRepair) })
	return k.resend(t)
}

// mendHistory ends a repair, if there is one. The snapshot of the local copy is
// sound by now, and older ones get from it what they have lost. The tenant's lock is held.
func (k *Manager) mendHistory(ctx context.Context, t *tenant, v *vault, head snapshot.Head, sound *snapshot.Index) error {
	if t.repair == nil {
		return nil
	}
	if len(t.repair.objects) > 0 {
		repo := v.repo(t.key.Tenant)
		head, doubtful, err := repo.Repair(ctx, head, t.repair.objects, sound, t.repair.index)
		if err != nil {
			return fmt.Errorf("mend the older snapshots: %w", err)
		}
		report, err := repo.Verify(ctx, head, doubtful, k.progress(t, Verifying))
		if err != nil {
			return fmt.Errorf("read the older snapshots back: %w", err)
		}
		k.rememberHead(t, head, sound.ID)
		k.damage.set(t.key, damageIn(report))
	}
	if err := v.keepOnRoster(ctx, t.key.Tenant); err != nil {
		return err
	}
	k.Notify(watcher.Event{Type: event.Repaired, Service: t.key.String(), Message: "uploaded again what the sink had lost; look for an expiry rule or a failing disk", Err: t.repair.cause})
	t.repair = nil
	return nil
}

// verification is a read-back that found a snapshot whole.
type verification struct {
	Objects snapshot.Fingerprint `json:"objects"`
	At      time.Time            `json:"at"`
}

func (h home) recentlyVerified(objects snapshot.Fingerprint) bool {
	last, _ := readJSON[verification](h.path(verifiedFile)) // what cannot be read has not been verified
	age := time.Since(last.At)
	return last.Objects == objects && 0 <= age && age < verifiedFor
}

func (h home) markVerified(objects snapshot.Fingerprint) {
	_ = writeJSON(h.path(verifiedFile), verification{objects, time.Now()}) // without it, the snapshot is read back again
}

// readBack returns nil only if the sink can give back all of the state at home,
// which is marked as synced. If it cannot, a repair is begun. The tenant's lock is held.
func (k *Manager) readBack(ctx context.Context, t *tenant, v *vault) error {
	rec, err := t.home.record()
	if err != nil {
		return err
	}
	if err := v.checkMappings(t.home.state()); err != nil {
		return errors.Join(err, k.resend(t))
	}
	repo := v.repo(t.key.Tenant)
	head, err := glance(ctx, repo)
	if err == nil && rec.isLostFrom(head) {
		err = errNotInHead(rec.Snapshot)
	}
	mayRepair := !k.leavesRepairToAnother(t, rec)
	if isLoss(err) && mayRepair {
		return errors.Join(err, k.repairSoon(t, err, nil, nil))
	} else if err != nil {
		return err
	}

	id := rec.Snapshot
	_, own := head.Find(id)
	if !own {
		id = head.Current // a later owner's, which went on from ours
	}
	damage, objects, err := repo.Check(ctx, head, id, nil)
	if err == nil && len(damage) == 0 && !t.home.recentlyVerified(objects) {
		var report snapshot.Report
		report, err = repo.Verify(ctx, head, []snapshot.ID{id}, k.progress(t, Verifying))
		damage = report.Objects
	}
	switch {
	case err != nil:
		return err
	case len(damage) > 0 && own && mayRepair:
		return errors.Join(damage.Err(), k.repairSoon(t, damage.Err(), damage, t.home.index(rec, v)))
	case len(damage) > 0:
		return damage.Err()
	}
	k.rememberHead(t, head, id)
	return v.keepOnRoster(ctx, t.key.Tenant)
}
