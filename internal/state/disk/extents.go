package disk

import "math/bits"

const (
	// blockBytes is the size of the blocks in which extents are compared.
	blockBytes    = 4096
	blocksPerPage = 4096
	// maxPages limits a blockSet to 32 MiB, which is enough for 1 TiB of shared extents. A block that does
	// not fit is counted each time it is seen.
	maxPages = 1 << 16
)

// extent is a range of the device that belongs to more than one file.
type extent struct {
	address, length int64
	// compressed extents take less of the device than their length.
	compressed bool
}

// blockSet is a sparse bitmap of a device's blocks. Clones diverge in the middle of extents, so whole
// extents cannot be compared.
type blockSet struct {
	pages map[int64]*[blocksPerPage / 64]uint64
}

// add puts the whole blocks of an extent in the set, and returns how many of its bytes were there already. Of a
// compressed extent it puts only the first block, which stands for all of it.
func (s *blockSet) add(e extent) int64 {
	if e.compressed {
		// The uncompressed length overlaps the following extents, so only the start identifies this one.
		return s.mark(e.address/blockBytes, e.address/blockBytes+1) * e.length
	}
	return s.mark((e.address+blockBytes-1)/blockBytes, (e.address+e.length)/blockBytes) * blockBytes
}

// mark adds the blocks from first up to but not including end, and returns how many were in the set already. It skips
// blocks that would need more than maxPages pages.
func (s *blockSet) mark(first, end int64) (known int64) {
	if s.pages == nil {
		s.pages = map[int64]*[blocksPerPage / 64]uint64{}
	}
	for at, n := first, int64(0); at < end; at += n {
		n = min(64-at%64, end-at)
		page := s.pages[at/blocksPerPage]
		if page == nil {
			if len(s.pages) == maxPages {
				continue
			}
			page = new([blocksPerPage / 64]uint64)
			s.pages[at/blocksPerPage] = page
		}
		word, mask := &page[at%blocksPerPage/64], ^uint64(0)>>(64-n)<<(at%64)
		known += int64(bits.OnesCount64(*word & mask))
		*word |= mask
	}
	return known
}
