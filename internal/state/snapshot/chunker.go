package snapshot

import (
	"crypto/sha256"
	"encoding/binary"
	"math"
)

const (
	usualChunk = 64 << 10
	// A file of hugeFile bytes or more has longer chunks, to keep its index small.
	hugeFile, hugeChunk = 4 << 30, 512 << 10
	maxChunk            = 4 * hugeChunk
	// hashWindow is how many bytes a gear hash depends on.
	hashWindow = 64
)

// gear gives each byte an arbitrary number. It is never written to. Other
// numbers would read old snapshots as well, but share no chunks with them.
var gear = func() (table [256]uint64) {
	for i := range table {
		sum := sha256.Sum256([]byte{byte(i)})
		table[i] = binary.BigEndian.Uint64(sum[:])
	}
	return table
}()

// chunker cuts where the content says, so that an insertion moves no cut but
// those next to it. Its value is the average length of a chunk.
type chunker int

func chunkerFor(fileSize int64) chunker {
	if fileSize >= hugeFile {
		return hugeChunk
	}
	return usualChunk
}

func (c chunker) shortest() int { return int(c) / 2 }
func (c chunker) longest() int  { return int(c) * 4 }

// cut returns the length of data's first chunk.
func (c chunker) cut(data []byte) int {
	skip := c.shortest()
	if len(data) <= skip {
		return len(data)
	}
	data = data[:min(len(data), c.longest())]
	var hash uint64
	for _, b := range data[skip-hashWindow : skip] {
		hash = hash<<1 + gear[b]
	}
	rare := math.MaxUint64 / uint64(int(c)-skip) //nolint:gosec // it is half of c
	for i, b := range data[skip:] {
		if hash < rare {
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
	// So many pairs of random bytes are alike, give or take 45.
	const byChance = samples * (samples - 1) / 2 / 256
	return alike > byChance+byChance/8
}
