package snapshot

import (
	"context"
	"errors"
	"sync"

	"golang.org/x/sync/errgroup"
)

// Report is what reading snapshots back has found.
type Report struct {
	// Bytes is how much was read from packs and found sound.
	Bytes int64
	// Snapshots says why each one that cannot be restored cannot.
	Snapshots map[ID]error
	// Objects are the packs and manifests that are to blame.
	Objects Damage
}

// chunkID identifies a stored chunk across manifests.
type chunkID struct {
	pack   string
	offset int32
}

// verifier is one call of [Repo.Verify].
type verifier struct {
	repo     Repo
	progress Progress

	// mu guards the rest.
	mu     sync.Mutex
	report Report
	total  int64
	// sound spares a snapshot the chunks that it shares with an earlier one.
	sound map[chunkID]bool
}

// Verify reads some of h's snapshots from the sink, and checks every byte that a
// restore would need. It fails only if the sink does: damage is in the report.
func (r Repo) Verify(ctx context.Context, h Head, ids []ID, progress Progress) (Report, error) {
	v := &verifier{repo: r, progress: progress, report: Report{Snapshots: map[ID]error{}, Objects: Damage{}}, sound: map[chunkID]bool{}}
	for _, id := range ids {
		x, err := r.Load(ctx, h, id)
		if err == nil {
			err = v.readPacks(ctx, x)
		} else {
			err = v.blame(id, r.ManifestKey(h, id), err)
		}
		if err != nil {
			return Report{}, err
		}
	}
	return v.report, nil
}

// readPacks takes the packs one by one, so that a damaged one does not hide the next.
func (v *verifier) readPacks(ctx context.Context, x *Index) error {
	byPack := map[*pack][]piece{}
	wanted := map[chunkID]bool{}
	for _, p := range piecesOf(x.entries) {
		if id := p.id(); !v.sound[id] && !wanted[id] {
			wanted[id] = true
			byPack[p.pack] = append(byPack[p.pack], p)
			v.total += int64(p.stored)
		}
	}
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(downloads)
	for p, pieces := range byPack {
		group.Go(func() error { return v.blame(x.ID, v.repo.packKey(p), v.repo.fetch(ctx, pieces, v.receive)) })
	}
	return group.Wait()
}

func (p place) id() chunkID { return chunkID{p.pack.name, p.offset} }

func (v *verifier) receive(_ int, p piece, _, _ []byte) error {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.sound[p.id()] = true
	v.report.Bytes += int64(p.stored)
	v.progress.report(v.report.Bytes, v.total)
	return nil
}

// blame puts err in the report if it is damage to an object of a snapshot, and otherwise returns it.
func (v *verifier) blame(id ID, key string, err error) error {
	if !errors.Is(err, ErrDamaged) {
		return err
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	v.report.Snapshots[id], v.report.Objects[key] = err, err
	return nil
}
