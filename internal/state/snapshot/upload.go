package snapshot

import (
	"bytes"
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"dormouse/config"
)

// Upload is one snapshot on its way into a repository: Capture, then Commit.
// Either may be tried again. One goroutine uses it at a time.
type Upload struct {
	repo Repo
	head Head
	// parent is the snapshot that this one follows, and base the one whose
	// chunks it shares: the same, until that is found damaged. Both may be nil.
	parent, base *Index
	// known has every chunk that need not be uploaded. See places.
	known    map[checksum]place
	uploaded int64
	frozen   time.Duration

	// captured is what the last Capture found, if it succeeded, as of began.
	captured *Index
	began    time.Time
	// offered is the last snapshot whose manifest Commit stored. A head that
	// names it may have been written, whatever the sink answered.
	offered snapshotRecord
}

// Begin starts a snapshot that can be committed over h, and over no other head.
// The parent may be nil. One that is not among h's snapshots counts as nil,
// since its packs may be gone.
func (r Repo) Begin(h Head, parent *Index) *Upload {
	u := &Upload{repo: r, head: h}
	if parent != nil {
		if _, ok := h.Find(parent.ID); ok {
			u.parent, u.base = parent, parent
		}
	}
	return u
}

// Generation is that of the head that the upload began from.
func (u *Upload) Generation() int64 { return u.head.Generation }

// SetStarts replaces the Starts of the head that Commit writes.
func (u *Upload) SetStarts(starts Starts) { u.head.Starts = starts }

// Check looks whether the sink still has all that the upload builds on: its
// parent, and what an earlier attempt has sent. From now on the upload does without
// whatever is missing or is in known. It returns both together.
func (u *Upload) Check(ctx context.Context, known Damage) (Damage, error) {
	damage := Damage{}
	maps.Copy(damage, known)
	if u.base == nil && len(u.known) == 0 {
		return damage, nil
	}
	objects, err := u.repo.list(ctx)
	if err != nil {
		return nil, err
	}
	if !objects.has(u.repo.manifestKey(u.offered.Manifest)) {
		u.offered = snapshotRecord{}
	}
	inherited := u.base.packs()
	packs := maps.Clone(inherited)
	for _, where := range u.known {
		packs[where.pack] = true
	}
	maps.Copy(damage, objects.lacks(u.repo, slices.Collect(maps.Keys(packs))))
	isDamaged := func(p *pack) bool { return damage[u.repo.packKey(p)] != nil }

	baseDamaged := slices.ContainsFunc(slices.Collect(maps.Keys(inherited)), isDamaged)
	if u.base != nil {
		ref := u.head.manifests[u.base.ID]
		key := u.repo.manifestKey(ref)
		damage.note(key, objects.check(key, ref.Size))
		baseDamaged = baseDamaged || damage[key] != nil
	}
	if len(damage) > 0 {
		maps.DeleteFunc(u.places(), func(_ checksum, where place) bool { return isDamaged(where.pack) })
	}
	if baseDamaged {
		u.base = nil // every file is read again, and only its lost chunks are sent
	}
	return damage, nil
}

// Frozen is how long the last Capture's call of Freeze took, or 0 if it made none.
func (u *Upload) Frozen() time.Duration { return u.frozen }

// places returns known, which is built only when some content has changed.
func (u *Upload) places() map[checksum]place {
	if u.known == nil {
		u.known = map[checksum]place{}
		for _, e := range u.base.list() {
			for _, c := range e.chunks {
				u.known[c.sum] = c.place
			}
		}
	}
	return u.known
}

// Commit adds what was captured to the history, which it trims. The caller
// fills Reason, Writer, Base and Aside. If another writer has moved the head, it
// fails with [sink.ErrConflict].
//
// After any other failure the head may have moved all the same. A second Commit
// of the same content finds that out, and succeeds. If a Capture in between found
// other content, it conflicts with the first, whose Writer the head then shows.
func (u *Upload) Commit(ctx context.Context, s Summary, keep config.Retention) (Head, *Index, error) {
	x := u.captured
	if x == nil {
		return Head{}, nil, errors.New("commit a snapshot: nothing has been captured")
	}
	data, ref, err := x.encode()
	if err != nil {
		return Head{}, nil, err
	}
	if ref.SHA256 != u.offered.Manifest.SHA256 {
		ref.Name = objectName(u.Generation())
		if err := u.repo.Sink.Put(ctx, u.repo.manifestKey(ref), bytes.NewReader(data), ref.Size); err != nil {
			return Head{}, nil, err
		}
		u.uploaded += ref.Size
		u.offered = snapshotRecord{Summary{ID: newID(u.began), Time: u.began}, ref}
	}
	s.ID, s.Time, s.Uploaded = u.offered.ID, u.offered.Time, u.uploaded
	s.Files, s.Bytes = measure(x.entries)

	h := u.head
	if s.Aside && u.parent != nil {
		if parent, _ := h.Find(u.parent.ID); parent.Aside {
			h = h.without(parent.ID)
		}
	}
	if h, err = u.repo.advance(ctx, h.with(s, u.offered.Manifest, keep)); err != nil {
		return Head{}, nil, err
	}
	x.ID = s.ID
	return h, x, nil
}
