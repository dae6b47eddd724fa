package snapshot

import (
	"cmp"
	"context"
	"slices"
	"sync"
)

const (
	// A pack is wasteful if less than 1/wasteRatio of it is in use.
	wasteRatio = 2
	// Packs under tinyPack bytes are merged when a snapshot uses more than maxTinyPacks.
	tinyPack, maxTinyPacks = 512 << 10, 24
	// One snapshot moves at most maxMovedBytes bytes, out of at most maxEmptiedPacks packs.
	maxMovedBytes, maxEmptiedPacks = 16 << 20, 64
)

// compact downloads the chunks that entries use from the packs that packsToEmpty chooses, adds them to new packs, and
// updates entries. Pruning can then free the old packs, and a restore makes fewer requests.
func (c *capturer) compact(ctx context.Context, entries []entry) error {
	toEmpty := packsToEmpty(entries, c.upload.Generation())
	if len(toEmpty) == 0 {
		return nil
	}
	mustMove := func(c chunk) bool { return toEmpty[c.pack] }
	locations := c.upload.chunkLocations()
	// An earlier Capture may have moved some already.
	needed := func(c *chunk) bool {
		where, ok := locations[c.sum]
		return toEmpty[c.pack] && (!ok || toEmpty[where.pack])
	}

	var mu sync.Mutex // guards the packer, and locations with it
	refs := slices.DeleteFunc(chunkRefs(entries), func(ref chunkRef) bool { return !needed(ref.chunk) })
	err := c.upload.repo.fetch(ctx, refs, func(_ int, ref chunkRef, stored, data []byte) (err error) {
		mu.Lock()
		defer mu.Unlock()
		if needed(ref.chunk) {
			_, err = c.packer.appendChunk(ctx, ref.sum, stored, len(data))
		}
		return err
	})
	if err != nil {
		return err
	}
	for i := range entries {
		if e := &entries[i]; slices.ContainsFunc(e.chunks, mustMove) {
			e.chunks = slices.Clone(e.chunks)
			for j, old := range e.chunks {
				if mustMove(old) {
					e.chunks[j].location = locations[old.sum]
				}
			}
		}
	}
	return nil
}

// packsToEmpty chooses the packs from before generation that compact moves chunks out of: the wasteful ones, and the tiny ones if
// there are more than maxTinyPacks. It takes those of which entries use least first, up to maxEmptiedPacks and maxMovedBytes.
func packsToEmpty(entries []entry, generation int64) map[*pack]bool {
	live, counted := map[*pack]int{}, map[location]bool{}
	for _, e := range entries {
		for _, c := range e.chunks {
			if !counted[c.location] {
				counted[c.location] = true
				live[c.pack] += int(c.stored)
			}
		}
	}
	var wasteful, tiny []*pack
	for p, bytes := range live {
		switch packGeneration, _ := generationOf(p.name); {
		case packGeneration >= generation: // the pack belongs to this upload, and may not be in the sink yet
		case bytes*wasteRatio < int(p.size):
			wasteful = append(wasteful, p)
		case p.size < tinyPack:
			tiny = append(tiny, p)
		}
	}
	if len(tiny) > maxTinyPacks {
		wasteful = append(wasteful, tiny...)
	}
	slices.SortFunc(wasteful, func(a, b *pack) int { return cmp.Or(live[a]-live[b], cmp.Compare(a.name, b.name)) })

	toEmpty, moved := map[*pack]bool{}, 0
	for _, p := range wasteful[:min(len(wasteful), maxEmptiedPacks)] {
		moved += live[p]
		if moved <= maxMovedBytes {
			toEmpty[p] = true
		}
	}
	return toEmpty
}
