package snapshot

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync/atomic"
	"time"

	"dormouse/config"
)

// Upload adds one snapshot to a repository, in two steps: Capture, then Commit. Either may be tried again.
// Only one goroutine may use it at a time.
type Upload struct {
	repo Repo
	head Head
	// parent is the snapshot that this one follows, if any. base is its index, whose chunks this one
	// shares. It is nil if there is no parent, or the parent has been found damaged.
	parent ID
	base   *Index
	// known has every chunk that need not be uploaded. chunkLocations builds it.
	known    map[checksum]location
	uploaded atomic.Int64

	// captured is the result of the last Capture, if that succeeded, and began is when it started.
	captured *Index
	began    time.Time
	// pending is the last snapshot whose manifest Commit stored. A head that names it may have been
	// written, even if the sink returned an error.
	pending Summary
}

// Begin starts a snapshot that can be committed over h, and over no other head.
// The parent may be nil. One that is not among h's snapshots counts as nil,
// since its packs may be gone.
func (r Repo) Begin(h Head, parent *Index) *Upload {
	u := &Upload{repo: r, head: h}
	if parent != nil && h.indexOf(parent.ID) >= 0 {
		u.parent, u.base = parent.ID, parent
	}
	return u
}

// Generation returns the generation of the head that the upload began from.
func (u *Upload) Generation() int64 { return u.head.Generation }

// SetStarts replaces the Starts of the head that Commit writes.
func (u *Upload) SetStarts(starts Starts) { u.head.Starts = starts }

// DropDamaged lists the repository to test whether it still has, at the right size, all that the upload builds on: its parent,
// and what an earlier attempt has sent. It returns the objects that fail, together with known, and the upload stops
// relying on all of them. If the upload builds on nothing, it does not use the sink.
func (u *Upload) DropDamaged(ctx context.Context, known Damage) (Damage, error) {
	damage := Damage{}
	maps.Copy(damage, known)
	if u.base == nil && len(u.known) == 0 {
		return damage, nil
	}
	objects, err := u.repo.listObjects(ctx)
	if err != nil {
		return nil, err
	}
	if !objects.has(u.repo.manifestKey(u.pending.manifest)) {
		u.pending = Summary{}
	}
	inherited := u.base.packs()
	packs := maps.Clone(inherited)
	for _, where := range u.known {
		packs[where.pack] = true
	}
	for p := range packs {
		damage.checkSize(objects, u.repo.packKey(p), int64(p.size))
	}
	isDamaged := func(p *pack) bool { return damage[u.repo.packKey(p)] != nil }

	baseDamaged := slices.ContainsFunc(slices.Collect(maps.Keys(inherited)), isDamaged)
	if u.base != nil {
		ref := u.head.manifestOf(u.base.ID)
		key := u.repo.manifestKey(ref)
		damage.checkSize(objects, key, ref.Size)
		baseDamaged = baseDamaged || damage[key] != nil
	}
	if len(damage) > 0 {
		maps.DeleteFunc(u.chunkLocations(), func(_ checksum, where location) bool { return isDamaged(where.pack) })
	}
	if baseDamaged {
		u.base = nil // every file is read again, and only its lost chunks are sent
	}
	return damage, nil
}

// chunkLocations returns the chunks that need not be uploaded, as a map that callers modify. It is built
// from the base on first use, so a capture without changed content does not pay for it.
func (u *Upload) chunkLocations() map[checksum]location {
	if u.known == nil {
		u.known = u.base.chunkLocations()
	}
	return u.known
}

// Commit stores the manifest of what was captured, adds the snapshot to the history, and applies the
// retention policy. The caller fills Reason, Writer, Base and Aside. An aside replaces its parent if that
// is an aside too. If another writer has changed the head, it fails with [sink.ErrConflict].
//
// After any other failure the head may still have been written. A second Commit of the same content
// detects that, and succeeds. If a Capture in between found other content, the second Commit conflicts
// with the first, whose Writer the head then shows.
func (u *Upload) Commit(ctx context.Context, s Summary, keep config.Retention) (Head, *Index, error) {
	x := u.captured
	if x == nil {
		return Head{}, nil, errors.New("commit a snapshot: nothing has been captured")
	}
	ref, err := u.repo.putManifest(ctx, x, u.Generation(), u.pending.manifest)
	if err != nil {
		return Head{}, nil, err
	}
	if ref != u.pending.manifest {
		u.uploaded.Add(ref.Size)
		u.pending = Summary{ID: newID(u.began), Time: u.began, manifest: ref}
	}
	s.ID, s.Time, s.manifest = u.pending.ID, u.pending.Time, u.pending.manifest
	s.Uploaded = u.uploaded.Load()
	s.Files, s.Bytes = countFilesAndBytes(x.entries)

	h := u.head
	if parent, _ := h.Find(u.parent); s.Aside && parent.Aside {
		h = h.withoutSnapshot(parent.ID)
	}
	if h, err = u.repo.commitHead(ctx, h.withSnapshot(s, keep)); err != nil {
		return Head{}, nil, err
	}
	x.ID = s.ID
	return h, x, nil
}
