package snapshot

import (
	"context"
	"errors"
	"slices"
)

// Repair gives a new manifest to each of h's snapshots that has chunks in damaged packs. The new manifest
// refers to the copies of those chunks in intact, which is the index of an undamaged snapshot. The
// snapshots keep their IDs. known is the damage found so far. spare, if not nil, is a local index that
// replaces its snapshot's manifest if that is damaged.
//
// It returns the new head, and the snapshots that still need a damaged object. Only [Repo.Verify] can tell
// whether the bytes that they need from it are lost.
func (r Repo) Repair(ctx context.Context, h Head, known Damage, intact, spare *Index) (Head, []ID, error) {
	objects, err := r.listObjects(ctx)
	if err != nil {
		return Head{}, nil, err
	}
	rp := repairer{repo: r, head: h, known: known, objects: objects, spare: spare, locations: intact.chunkLocations()}

	next := h.successor()
	var doubtful []ID
	outcomes := map[manifestRef]repairResult{} // snapshots may share a manifest
	for i, s := range h.Snapshots {
		outcome, done := outcomes[s.manifest]
		if !done {
			if outcome, err = rp.repairSnapshot(ctx, s.ID); err != nil {
				return Head{}, nil, err
			}
			outcomes[s.manifest] = outcome
		}
		next.Snapshots[i].manifest = outcome.manifest
		if !outcome.intact {
			doubtful = append(doubtful, s.ID)
		}
	}
	if !slices.Equal(next.Snapshots, h.Snapshots) {
		h, err = r.swapHead(ctx, next)
	}
	return h, doubtful, err
}

// repairer is the state of one call of [Repo.Repair].
type repairer struct {
	repo    Repo
	head    Head
	known   Damage
	objects objectListing
	spare   *Index
	// locations has the chunks of the intact snapshot.
	locations map[checksum]location
}

// repairResult is the manifest that a snapshot is to have, and whether the snapshot then needs no damaged object.
type repairResult struct {
	manifest manifestRef
	intact   bool
}

// repairSnapshot stores a new manifest for snapshot id, if chunks can be relocated out of damaged packs or
// the spare index replaces a damaged manifest. Otherwise the result has the old manifest.
func (rp repairer) repairSnapshot(ctx context.Context, id ID) (repairResult, error) {
	ref := rp.head.manifestOf(id)
	x, err := rp.repo.LoadIndex(ctx, rp.head, id)
	manifestLost := errors.Is(err, ErrDamaged)
	switch {
	case manifestLost && rp.spare != nil && rp.head.manifestOf(rp.spare.ID) == ref:
		x = rp.spare
	case manifestLost:
		return repairResult{manifest: ref}, nil
	case err != nil:
		return repairResult{}, err
	}
	x, moved, left := rp.relocate(x)
	if moved > 0 || manifestLost {
		ref, err = rp.repo.putManifest(ctx, x, rp.head.Generation, manifestRef{})
	}
	return repairResult{ref, left == 0}, err
}

// relocate returns a copy of x in which chunks in damaged packs refer to their intact copies. It counts
// the chunks that it moved, and those that it left because they have no intact copy.
func (rp repairer) relocate(x *Index) (_ *Index, moved, left int) {
	isDamaged := map[*pack]bool{}
	// A manifest lists a pack once, and tells packs apart by their pointers.
	byName := map[string]*pack{}
	for p := range x.packs() {
		key := rp.repo.packKey(p)
		isDamaged[p] = rp.known[key] != nil || !rp.objects.has(key) || rp.objects[key].Size != int64(p.size)
		byName[p.name] = p
	}
	relocated := *x
	relocated.entries = slices.Clone(x.entries)
	for i := range relocated.entries {
		e := &relocated.entries[i]
		e.chunks = slices.Clone(e.chunks)
		for j, c := range e.chunks {
			if !isDamaged[c.pack] {
				continue
			}
			where, found := rp.locations[c.sum]
			if !found {
				left++
				continue
			}
			if same := byName[where.pack.name]; same != nil {
				where.pack = same
			}
			e.chunks[j].location = where
			moved++
		}
	}
	return &relocated, moved, left
}
