package cache

import (
	"cmp"
	"time"
)

// Block is the reason why a local copy must not be evicted. It is empty if there is none.
type Block string

// The reasons that [Copies] gives.
const (
	InUse Block = "in_use"
	// InTransfer is a copy that a snapshot, restore, import or export is using.
	InTransfer Block = "in_transfer"
	Unsynced   Block = "unsynced"
	// Unverified is a copy whose snapshot cannot be read back from the sink at present.
	Unverified Block = "unverified"
)

// The cache's own reasons.
const (
	Pinned   Block = "pinned"
	Retained Block = "retained"
	TooYoung Block = "too_young"
)

// Blocks lists every Block.
func Blocks() []Block {
	return []Block{InUse, InTransfer, Unsynced, Unverified, Pinned, Retained, TooYoung}
}

// phrase returns the reason in words that follow "it is".
func (b Block) phrase() string { return cmp.Or(blockPhrases[b], string(b)) }

var blockPhrases = map[Block]string{
	InUse:      "in use by a container",
	InTransfer: "being transferred",
	Unsynced:   "not yet in the sink",
	Unverified: "not yet read back from the sink",
	Pinned:     "pinned",
	Retained:   "under a retention time",
	TooYoung:   "younger than minStateAge",
}

// blockLocked returns why e must not be evicted, or "". It uses the last result from Copies, and does not ask again.
func (c *Cache) blockLocked(e *entry, now time.Time) Block {
	switch {
	case e.externalBlock != "":
		return e.externalBlock
	case e.Pinned:
		return Pinned
	case now.Before(e.RetainUntil):
		return Retained
	case c.capacity.MinStateAge > 0 && now.Sub(e.LastUsed) < c.capacity.MinStateAge:
		return TooYoung
	}
	return ""
}

// blockTotals sums up the local copies, by the Block that prevents their eviction.
type blockTotals struct {
	entries                      int
	reclaimable                  int64
	blockedBytes, blockedEntries map[Block]int64
}

// sumByBlock counts the local copies and their bytes, by Block. It first asks Copies again about up to
// maxForegroundEntries blocked ones, since the cache is not told when a block ends.
func (c *Cache) sumByBlock() blockTotals {
	blocked := c.localEntries(func(e *entry) bool { return e.externalBlock != "" })
	for _, e := range blocked[:min(len(blocked), maxForegroundEntries)] {
		c.refreshLocation(e)
	}
	t := blockTotals{blockedBytes: map[Block]int64{}, blockedEntries: map[Block]int64{}}
	now := time.Now()
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, e := range c.entries {
		if !e.Local {
			continue
		}
		t.entries++
		if block := c.blockLocked(e, now); block != "" {
			t.blockedBytes[block] += e.netBytes()
			t.blockedEntries[block]++
		} else {
			t.reclaimable += e.netBytes()
		}
	}
	return t
}
