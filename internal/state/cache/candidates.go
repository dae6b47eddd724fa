package cache

import (
	"cmp"
	"slices"
	"time"
)

// candidate is a local copy as it was when an eviction run began.
type candidate struct {
	entry           *entry
	lastUsed        time.Time
	bytes, netBytes int64
	touchedSeq      uint64
}

// evictionOrder returns all local copies in the order of eviction: the least recently used first, then the larger.
func (c *Cache) evictionOrder() []candidate {
	c.mu.Lock()
	candidates := make([]candidate, 0, len(c.entries))
	for _, e := range c.entries {
		if e.Local {
			candidates = append(candidates, candidate{e, e.LastUsed, e.Bytes, e.netBytes(), e.touchedSeq})
		}
	}
	c.mu.Unlock()
	slices.SortFunc(candidates, func(a, b candidate) int {
		if order := cmp.Or(a.lastUsed.Compare(b.lastUsed), cmp.Compare(b.bytes, a.bytes)); order != 0 {
			return order
		}
		return compareKeys(a.entry.Key, b.entry.Key)
	})
	return candidates
}

// knownBlock returns why a candidate must not be evicted, going by its entry alone, and whether it still
// has a local copy. A candidate that was used after the run began is TooYoung.
func (c *Cache) knownBlock(next candidate) (block Block, local bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	block = c.blockLocked(next.entry, time.Now())
	if block == "" && next.entry.touchedSeq != next.touchedSeq {
		block = TooYoung // it is no longer the least recently used
	}
	return block, next.entry.Local
}

// currentBlock is like knownBlock, but first asks Copies again if that could change the result.
func (r *evictionRun) currentBlock(next candidate) (block Block, local bool) {
	block, local = r.cache.knownBlock(next)
	switch block {
	case Pinned, Retained, TooYoung:
		return block, local
	case "":
	default:
		// While the sink is down every entry may be blocked, so only a limited number are asked about again.
		r.rechecked++
		if r.rechecked > maxForegroundEntries {
			return block, local
		}
	}
	r.cache.locate(next.entry)
	return r.cache.knownBlock(next)
}

// canFree reports whether evicting every candidate without a Block would free at least bytes. It evicts nothing.
func (r *evictionRun) canFree(candidates []candidate, bytes int64) bool {
	defer func() { r.rechecked = 0 }()
	for _, next := range candidates {
		// A copy that turns out to be gone has freed its space already.
		if block, local := r.currentBlock(next); block == "" || !local {
			bytes -= next.netBytes
			if bytes <= 0 {
				return true
			}
		}
	}
	return false
}
