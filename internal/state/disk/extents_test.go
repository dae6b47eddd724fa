package disk

import (
	"testing"

	"pgregory.net/rapid"
)

func TestBlockSetKnowsWhatItHasMet(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var set blockSet
		met := map[int64]bool{}
		for range 10 {
			first, count := rapid.Int64Range(grainsPerPage-300, grainsPerPage+100).Draw(t, "first"), rapid.Int64Range(0, 200).Draw(t, "count")
			var want int64
			for at := first; at < first+count; at++ {
				if met[at] {
					want += grain
				}
				met[at] = true
			}
			if got := set.add(extent{address: first * grain, length: count * grain}); got != want {
				t.Fatalf("got %d, want %d", got, want)
			}
		}
	})
}
