package disk

import "math/bits"

const (
	// grain is the unit in which extents are compared.
	grain         = 4096
	grainsPerPage = 4096
	// maxPages holds a set to 32 MiB, which is enough for 1 TiB of shared extents.
	// What does not fit is counted each time it is met.
	maxPages = 1 << 16
)

// extent is a stretch of the device that more than one file has.
type extent struct {
	address, length int64
	// compressed extents take less of the device than their length.
	compressed bool
}

// blockSet is a sparse bitmap of a device. Clones part ways in the middle of
// extents, so whole extents cannot be compared.
type blockSet struct {
	pages map[int64]*[grainsPerPage / 64]uint64
}

// add returns how many of an extent's bytes were in the set already.
func (s *blockSet) add(e extent) int64 {
	if e.compressed {
		// Its length reaches into its neighbours, so only its start identifies it.
		return s.mark(e.address/grain, e.address/grain+1) * e.length
	}
	return s.mark((e.address+grain-1)/grain, (e.address+e.length)/grain) * grain
}

// mark sets the grains from first up to end, and counts those that were set.
func (s *blockSet) mark(first, end int64) (known int64) {
	if s.pages == nil {
		s.pages = map[int64]*[grainsPerPage / 64]uint64{}
	}
	for at, n := first, int64(0); at < end; at += n {
		n = min(64-at%64, end-at)
		page := s.pages[at/grainsPerPage]
		if page == nil {
			if len(s.pages) == maxPages {
				continue
			}
			page = new([grainsPerPage / 64]uint64)
			s.pages[at/grainsPerPage] = page
		}
		word, mask := &page[at%grainsPerPage/64], ^uint64(0)>>(64-n)<<(at%64)
		known += int64(bits.OnesCount64(*word & mask))
		*word |= mask
	}
	return known
}
