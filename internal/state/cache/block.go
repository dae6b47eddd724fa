package cache

import "time"

// Block is why an entry has to stay. It is empty if the entry may go.
type Block string

// The holder's reasons.
const (
	InUse Block = "in_use"
	// InTransfer is a copy that a snapshot, restore, import or export builds on.
	InTransfer Block = "in_transfer"
	Unsynced   Block = "unsynced"
	// Unverified is a copy whose snapshot cannot be read back from the sink just now.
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

// phrase completes "it is".
func (b Block) phrase() string {
	switch b {
	case InUse:
		return "in use by a container"
	case InTransfer:
		return "being transferred"
	case Unsynced:
		return "not yet in the sink"
	case Unverified:
		return "not yet read back from the sink"
	case Pinned:
		return "pinned"
	case Retained:
		return "under a retention time"
	case TooYoung:
		return "younger than minStateAge"
	}
	return string(b)
}

// block is why e has to stay, going by what the holder last said. The caller holds mu.
func (c *Cache) block(e *entry, now time.Time) Block {
	switch {
	case e.held != "":
		return e.held
	case e.Pinned:
		return Pinned
	case now.Before(e.RetainUntil):
		return Retained
	case c.capacity.MinStateAge > 0 && now.Sub(e.LastUsed) < c.capacity.MinStateAge:
		return TooYoung
	}
	return ""
}

// tally is the local copies, by what keeps them.
type tally struct {
	entries                      int
	reclaimable                  int64
	blockedBytes, blockedEntries map[Block]int64
}

// tally asks the holder again about the first few, since nobody announces that a block has lifted.
func (c *Cache) tally() tally {
	held := c.copies(func(e *entry) bool { return e.held != "" })
	for _, e := range held[:min(len(held), fewEntries)] {
		c.locate(e)
	}
	t := tally{blockedBytes: map[Block]int64{}, blockedEntries: map[Block]int64{}}
	now := time.Now()
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, e := range c.entries {
		if !e.Local {
			continue
		}
		t.entries++
		if block := c.block(e, now); block != "" {
			t.blockedBytes[block] += e.charge()
			t.blockedEntries[block]++
		} else {
			t.reclaimable += e.charge()
		}
	}
	return t
}
