package sparse

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"hash"
)

// longRun is the most zeros in a row that are hashed one by one.
const longRun = 4 << 20

// Hash identifies the content of a file, whether its zeros are holes or data.
//
// It is the file's SHA-256, unless the file has a run of more than 4 MiB of zeros. Such runs are left out,
// and the result is hashed again with their offsets.
type Hash struct {
	data hash.Hash
	// end is the offset after the last byte that is not zero.
	end int64
	// runs has the start and the end of each long run.
	runs []byte
}

// NewHash returns the hash of a file of which nothing has been added yet.
func NewHash() *Hash { return &Hash{data: sha256.New()} }

// Add hashes a block of at most 4 MiB at an offset after all earlier blocks. Any gap counts as zeros.
func (h *Hash) Add(offset int64, block []byte) {
	block = bytes.TrimRight(block, "\x00")
	data := bytes.TrimLeft(block, "\x00")
	if len(data) == 0 {
		return
	}
	h.addZeros(offset + int64(len(block)-len(data)))
	h.data.Write(data)
	h.end += int64(len(data))
}

// addZeros accounts for the zeros from h.end up to until. It hashes a short run, and only records the
// offsets of a long one.
func (h *Hash) addZeros(until int64) {
	if until-h.end > longRun {
		h.runs = binary.AppendVarint(binary.AppendVarint(h.runs, h.end), until)
	} else {
		_ = WriteZeros(h.data, until-h.end) // a write to a hash never fails
	}
	h.end = until
}

// Sum returns the hash of a file of this size that has the added blocks, and zeros elsewhere. No block may be added afterwards.
func (h *Hash) Sum(size int64) [sha256.Size]byte {
	h.addZeros(size)
	sum := h.data.Sum(nil)
	if h.runs == nil {
		return [sha256.Size]byte(sum)
	}
	return sha256.Sum256(append(sum, h.runs...))
}
