package snapshot

import (
	"context"
	"errors"
	"sync"

	"golang.org/x/sync/errgroup"
)

// Report is the result of reading snapshots back from the sink.
type Report struct {
	// Bytes is how much was read from packs and found intact.
	Bytes int64
	// Snapshots has the reason for each snapshot that cannot be restored.
	Snapshots map[ID]error
	// Objects are the damaged packs and manifests.
	Objects Damage
}

// chunkID identifies a stored chunk across manifests.
type chunkID struct {
	pack   string
	offset int32
}

// verifier is the state of one call of [Repo.Verify].
type verifier struct {
	repo     Repo
	progress Progress

	// mu guards the rest.
	mu     sync.Mutex
	report Report
	total  int64
	// verified has the chunks found intact so far, so that a chunk that snapshots share is read once.
	verified map[chunkID]bool
}

// Verify reads some of h's snapshots from the sink, and checks every byte that a
// restore would need. It fails only if the sink does: damage is in the report.
func (r Repo) Verify(ctx context.Context, h Head, ids []ID, progress Progress) (Report, error) {
	v := &verifier{repo: r, progress: progress, report: Report{Snapshots: map[ID]error{}, Objects: Damage{}}, verified: map[chunkID]bool{}}
	for _, id := range ids {
		x, err := r.LoadIndex(ctx, h, id)
		if err == nil {
			err = v.readPacks(ctx, x)
		} else {
			err = v.recordDamage(id, r.ManifestKey(h, id), err)
		}
		if err != nil {
			return Report{}, err
		}
	}
	return v.report, nil
}

// readPacks verifies the chunks of x that have not been verified yet, and records damage in the report. It
// fetches each pack separately, so that one damaged pack does not hide another.
func (v *verifier) readPacks(ctx context.Context, x *Index) error {
	byPack := map[*pack][]chunkRef{}
	wanted := map[chunkID]bool{}
	for _, ref := range chunkRefs(x.entries) {
		if id := ref.id(); !v.verified[id] && !wanted[id] {
			wanted[id] = true
			byPack[ref.pack] = append(byPack[ref.pack], ref)
			v.total += int64(ref.stored)
		}
	}
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(maxDownloads)
	for p, refs := range byPack {
		group.Go(func() error { return v.recordDamage(x.ID, v.repo.packKey(p), v.repo.fetch(ctx, refs, v.receive)) })
	}
	return group.Wait()
}

func (l location) id() chunkID { return chunkID{l.pack.name, l.offset} }

// receive is the chunkReceiver that marks a chunk as verified, and reports progress.
func (v *verifier) receive(_ int, ref chunkRef, _, _ []byte) error {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.verified[ref.id()] = true
	v.report.Bytes += int64(ref.stored)
	v.progress.report(v.report.Bytes, v.total)
	return nil
}

// recordDamage puts err in the report, for snapshot id and the object key, if it is an ErrDamaged. It
// returns any other error.
func (v *verifier) recordDamage(id ID, key string, err error) error {
	if !errors.Is(err, ErrDamaged) {
		return err
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	v.report.Snapshots[id], v.report.Objects[key] = err, err
	return nil
}
