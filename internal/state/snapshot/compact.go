package snapshot

import (
	"cmp"
	"context"
	"slices"
	"sync"
)

const (
	// A pack is wasteful if less than one part in wasteRatio of it is in use.
	wasteRatio = 2
	// Packs under tinyPack bytes are merged when a snapshot uses more than manyTiny.
	tinyPack, manyTiny = 512 << 10, 24
	// One snapshot moves at most maxMoved bytes, out of at most maxEmptied packs.
	maxMoved, maxEmptied = 16 << 20, 64
)

// compact moves chunks out of the parent's wasteful and tiny packs, so that
// pruning can free those, and a restore makes few requests.
func (c *capture) compact(ctx context.Context, entries []entry) error {
	doomed := packsToEmpty(entries, c.upload.Generation())
	if len(doomed) == 0 {
		return nil
	}
	inDoomed := func(c chunk) bool { return doomed[c.pack] }
	places := c.upload.places()
	// An earlier Capture may have moved some already.
	needed := func(c *chunk) bool {
		where, ok := places[c.sum]
		return doomed[c.pack] && (!ok || doomed[where.pack])
	}

	var mu sync.Mutex // guards the packer, and places with it
	pieces := slices.DeleteFunc(piecesOf(entries), func(p piece) bool { return !needed(p.chunk) })
	err := c.upload.repo.fetch(ctx, pieces, func(_ int, p piece, stored, data []byte) (err error) {
		mu.Lock()
		defer mu.Unlock()
		if needed(p.chunk) {
			_, err = c.packer.put(ctx, p.sum, stored, len(data))
		}
		return err
	})
	if err != nil {
		return err
	}
	for i := range entries {
		if e := &entries[i]; slices.ContainsFunc(e.chunks, inDoomed) {
			e.chunks = slices.Clone(e.chunks)
			for j, old := range e.chunks {
				if inDoomed(old) {
					e.chunks[j].place = places[old.sum]
				}
			}
		}
	}
	return nil
}

// packsToEmpty chooses among the packs from before a generation, cheapest first.
func packsToEmpty(entries []entry, generation int64) map[*pack]bool {
	live, counted := map[*pack]int{}, map[place]bool{}
	for _, e := range entries {
		for _, c := range e.chunks {
			if !counted[c.place] {
				counted[c.place] = true
				live[c.pack] += int(c.stored)
			}
		}
	}
	var wasteful, tiny []*pack
	for p, bytes := range live {
		switch born, _ := generationOf(p.name); {
		case born >= generation: // this upload's own, and perhaps still on its way
		case bytes*wasteRatio < int(p.size):
			wasteful = append(wasteful, p)
		case p.size < tinyPack:
			tiny = append(tiny, p)
		}
	}
	if len(tiny) > manyTiny {
		wasteful = append(wasteful, tiny...)
	}
	slices.SortFunc(wasteful, func(a, b *pack) int { return cmp.Or(live[a]-live[b], cmp.Compare(a.name, b.name)) })

	doomed, moved := map[*pack]bool{}, 0
	for _, p := range wasteful[:min(len(wasteful), maxEmptied)] {
		if moved += live[p]; moved <= maxMoved {
			doomed[p] = true
		}
	}
	return doomed
}
