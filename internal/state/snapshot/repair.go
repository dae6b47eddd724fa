package snapshot

import (
	"bytes"
	"context"
	"errors"
	"slices"
)

// Repair gives a new manifest to each of h's snapshots that has chunks in damaged
// packs, in which those chunks are where the sound snapshot has them. The
// snapshots keep their ids. spare, if not nil, stands in for its own lost manifest.
//
// It returns the new head, and the snapshots that still need a damaged object.
// Whether the very bytes that they need are lost, only [Repo.Verify] can tell.
func (r Repo) Repair(ctx context.Context, h Head, known Damage, sound, spare *Index) (Head, []ID, error) {
	objects, err := r.list(ctx)
	if err != nil {
		return Head{}, nil, err
	}
	m := mender{repo: r, head: h, known: known, objects: objects, spare: spare, places: map[checksum]place{}}
	for _, p := range piecesOf(sound.entries) {
		m.places[p.sum] = p.place
	}

	next, changed := h.successor(), false
	var doubtful []ID
	outcomes := map[manifestRef]mended{} // snapshots may share a manifest
	for _, s := range h.Snapshots {
		ref := h.manifests[s.ID]
		outcome, done := outcomes[ref]
		if !done {
			if outcome, err = m.mend(ctx, s.ID); err != nil {
				return Head{}, nil, err
			}
			outcomes[ref] = outcome
		}
		next.manifests[s.ID] = outcome.manifest
		changed = changed || outcome.manifest != ref
		if !outcome.whole {
			doubtful = append(doubtful, s.ID)
		}
	}
	if changed {
		h, err = r.swap(ctx, next)
	}
	return h, doubtful, err
}

// mender is one call of [Repo.Repair].
type mender struct {
	repo    Repo
	head    Head
	known   Damage
	objects inventory
	spare   *Index
	// places has the chunks of the sound snapshot.
	places map[checksum]place
}

// mended is the manifest that a snapshot is to have, and whether that needs no damaged object.
type mended struct {
	manifest manifestRef
	whole    bool
}

func (m mender) mend(ctx context.Context, id ID) (mended, error) {
	ref := m.head.manifests[id]
	x, err := m.repo.Load(ctx, m.head, id)
	manifestLost := errors.Is(err, ErrDamaged)
	switch {
	case manifestLost && m.spare != nil && m.head.manifests[m.spare.ID] == ref:
		x = m.spare
	case manifestLost:
		return mended{manifest: ref}, nil
	case err != nil:
		return mended{}, err
	}
	x, moved, left := m.relocate(x)
	if moved > 0 || manifestLost {
		ref, err = m.repo.putManifest(ctx, x, m.head.Generation)
	}
	return mended{ref, left == 0}, err
}

// relocate returns a copy of x, and counts the chunks that it has moved out of damaged packs and left in them.
func (m mender) relocate(x *Index) (_ *Index, moved, left int) {
	isDamaged := map[*pack]bool{}
	// A manifest lists a pack once, and tells packs apart by their pointers.
	byName := map[string]*pack{}
	for p := range x.packs() {
		key := m.repo.packKey(p)
		isDamaged[p] = m.known[key] != nil || m.objects.check(key, int64(p.size)) != nil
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
			where, found := m.places[c.sum]
			if !found {
				left++
				continue
			}
			if same := byName[where.pack.name]; same != nil {
				where.pack = same
			}
			e.chunks[j].place = where
			moved++
		}
	}
	return &relocated, moved, left
}

// putManifest stores the manifest of x, for a swap over the head of this generation.
func (r Repo) putManifest(ctx context.Context, x *Index, generation int64) (manifestRef, error) {
	data, ref, err := x.encode()
	if err != nil {
		return manifestRef{}, err
	}
	ref.Name = objectName(generation)
	return ref, r.Sink.Put(ctx, r.manifestKey(ref), bytes.NewReader(data), ref.Size)
}
