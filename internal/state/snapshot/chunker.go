package snapshot

import (
	"crypto/sha256"
	"encoding/binary"
	"math"
)

const (
	// defaultChunk is the average length of a chunk in bytes.
	defaultChunk = 64 << 10
	// A file of hugeFile bytes or more has longer chunks, to keep its index small.
	hugeFile, hugeChunk = 4 << 30, 512 << 10
	maxChunk            = 4 * hugeChunk
	// hashWindow is how many bytes a gear hash depends on.
	hashWindow = 64
)

// gear is the table of the rolling gear hash, with an arbitrary number for each byte. It is never
// modified. With other numbers, old snapshots could still be read, but new ones would share no chunks with
// them.
var gear = func() (table [256]uint64) {
	for i := range table {
		sum := sha256.Sum256([]byte{byte(i)})
		table[i] = binary.BigEndian.Uint64(sum[:])
	}
	return table
}()

// chunker does content-defined chunking: an insertion in a file moves only the chunk boundaries next to
// it. Its value is the average length of a chunk.
type chunker int

// chunkerFor returns the chunker for a file with that many bytes of data.
func chunkerFor(fileSize int64) chunker {
	if fileSize >= hugeFile {
		return hugeChunk
	}
	return defaultChunk
}

func (c chunker) maxChunkLen() int { return int(c) * 4 }

// firstChunkLen returns the length of data's first chunk, which ends where the rolling hash falls below a threshold.
// Unless data ends first, that is at least half the average length, and at most maxChunkLen.
func (c chunker) firstChunkLen(data []byte) int {
	skip := int(c) / 2 // the least length of a chunk
	if len(data) <= skip {
		return len(data)
	}
	data = data[:min(len(data), c.maxChunkLen())]
	var hash uint64
	for _, b := range data[skip-hashWindow : skip] {
		hash = hash<<1 + gear[b]
	}
	threshold := math.MaxUint64 / uint64(int(c)-skip) //nolint:gosec // it is half of c
	for i, b := range data[skip:] {
		if hash < threshold {
			return skip + i
		}
		hash = hash<<1 + gear[b]
	}
	return len(data)
}

// compressible guesses from a sample whether compression could pay. Where all
// bytes are about equally common, the data is already compressed or encrypted.
func compressible(data []byte) bool {
	const shortest, samples, run = 64, 1024, 16
	if len(data) < samples {
		return len(data) >= shortest
	}
	var seen [256]int
	alike, stride := 0, len(data)/(samples/run)
	for i := range samples / run {
		for _, b := range data[i*stride:][:run] {
			alike += seen[b]
			seen[b]++
		}
	}
	// byChance is how many pairs of random bytes are equal, give or take 45.
	const byChance = samples * (samples - 1) / 2 / 256
	return alike > byChance+byChance/8
}
