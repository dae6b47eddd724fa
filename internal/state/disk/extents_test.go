package disk

import (
	"testing"

	"pgregory.net/rapid"
)

func TestBlockSetKnowsWhatItHasSeen(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var set blockSet
		met := map[int64]bool{}
		for range 10 {
			first, count := rapid.Int64Range(blocksPerPage-300, blocksPerPage+100).Draw(t, "first"), rapid.Int64Range(0, 200).Draw(t, "count")
			var want int64
			for at := first; at < first+count; at++ {
				if met[at] {
					want += blockBytes
				}
				met[at] = true
			}
			if got := set.add(extent{address: first * blockBytes, length: count * blockBytes}); got != want {
				t.Fatalf("got %d, want %d", got, want)
			}
		}
	})
}
