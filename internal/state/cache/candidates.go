package cache

import (
	"cmp"
	"slices"
	"time"

	"dormouse/internal/store"
)

// candidate is a local copy as it was when a run began.
type candidate struct {
	entry         *entry
	key           store.Key
	lastUsed      time.Time
	bytes, charge int64
	touched       uint64
}

// line returns the local copies in the order in which they go: the least recently used first, then the larger.
func (c *Cache) line() []candidate {
	c.mu.Lock()
	line := make([]candidate, 0, len(c.entries))
	for _, e := range c.entries {
		if e.Local {
			line = append(line, candidate{e, e.Key, e.LastUsed, e.Bytes, e.charge(), e.touched})
		}
	}
	c.mu.Unlock()
	slices.SortFunc(line, func(a, b candidate) int {
		if order := cmp.Or(a.lastUsed.Compare(b.lastUsed), cmp.Compare(b.bytes, a.bytes)); order != 0 {
			return order
		}
		return compareKeys(a.key, b.key)
	})
	return line
}

// standing is why a candidate has to stay, as far as the ledger knows, and whether its copy is still there.
func (c *Cache) standing(next candidate) (block Block, local bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	block = c.block(next.entry, time.Now())
	if block == "" && next.entry.touched != next.touched {
		block = TooYoung // it has lost its place in the line
	}
	return block, next.entry.Local
}

// vet is standing, after a word with the holder if that could change it.
func (r *run) vet(next candidate) (block Block, local bool) {
	switch block, local = r.cache.standing(next); block {
	case Pinned, Retained, TooYoung:
		return block, local
	case "":
	default:
		// With the sink down that may be every entry, so only the first few are asked about again.
		if r.askedAgain++; r.askedAgain > fewEntries {
			return block, local
		}
	}
	r.cache.locate(next.entry)
	return r.cache.standing(next)
}

// canFree reports whether the copies that may go add up to bytes.
func (r *run) canFree(line []candidate, bytes int64) bool {
	defer func() { r.askedAgain = 0 }()
	for _, next := range line {
		// One that turns out to be gone has made its room already.
		if block, local := r.vet(next); block == "" || !local {
			if bytes -= next.charge; bytes <= 0 {
				return true
			}
		}
	}
	return false
}
