package sparse

import (
	"bytes"
	"crypto/sha256"
	"slices"
	"testing"

	"dormouse/internal/testenv"
)

func sumOf(t *testing.T, c Content) [sha256.Size]byte {
	t.Helper()
	hash := NewHash()
	size, err := c.Each(func(offset int64, data []byte) error {
		hash.Add(offset, data)
		return nil
	})
	testenv.Check(t, err)
	return hash.Sum(size)
}

func TestHashTellsContentsApartHoweverTheirZerosAreStored(t *testing.T) {
	seen := map[[sha256.Size]byte]bool{}
	for _, runs := range [][2]int64{{0, 0}, {longRun, 3}, {longRun + 1, 3}, {longRun + 2, 3}, {3, longRun + 1}, {3, longRun + 2}} {
		whole := slices.Concat(make([]byte, runs[0]), []byte("a\x00b"), make([]byte, runs[1]))
		streamed := sumOf(t, Stream(bytes.NewReader(whole)))
		holed := sumOf(t, Content{Size: int64(len(whole)), Extents: []Extent{{runs[0], 3}}, Data: bytes.NewReader([]byte("a\x00b"))})
		isPlain := streamed == sha256.Sum256(whole)
		if streamed != holed || seen[streamed] || isPlain != (max(runs[0], runs[1]) <= longRun) {
			t.Errorf("runs of %d: streamed %x, with holes %x, plain SHA-256: %t", runs, streamed, holed, isPlain)
		}
		seen[streamed] = true
	}
}
