package cache

import (
	"strings"
	"testing"

	"dormouse/config"
)

const (
	mib = 1 << 20
	gib = 1 << 30
)

func TestReserveAndEffectiveMaximum(t *testing.T) {
	defaults := config.DefaultServer().Cache
	for name, tt := range map[string]struct {
		capacity           config.Capacity
		total, free, usage int64
		reserve, limit     int64
		lowered            bool
	}{
		"10 GiB by default":                 {defaults, 50 * gib, 40 * gib, 0, 10 * gib, 40 * gib, false},
		"a tenth of a large disk":           {defaults, 1000 * gib, 900 * gib, 0, 100 * gib, 900 * gib, false},
		"not lowered for the cache's sake":  {defaults, 1000 * gib, gib, 900 * gib, 100 * gib, 900 * gib, false},
		"lowered on a small disk":           {defaults, 20 * mib, 20 * mib, 0, 2 * mib, 18 * mib, true},
		"lowered on a full disk":            {defaults, 500 * gib, 8 * gib, 0, 4 * gib, 496 * gib, true},
		"no lower as the cache fills it":    {defaults, 500 * gib, gib, 7 * gib, 4 * gib, 496 * gib, true},
		"never lowered to nothing":          {defaults, 500 * gib, 0, 0, 64 * mib, 500*gib - 64*mib, true},
		"the operator's is strict":          {budget(0, 10*gib), gib, gib, 0, 10 * gib, 0, false},
		"the operator's may be zero":        {budget(0, 0), gib, gib, 0, 0, gib, false},
		"maxBytes caps the maximum":         {budget(gib, gib), 10 * gib, 10 * gib, 0, gib, gib, false},
		"maxBytes does not raise a maximum": {budget(99*gib, gib), 10 * gib, 10 * gib, 0, gib, 9 * gib, false},
	} {
		if g := newDiskReading(tt.capacity, tt.total, tt.free, tt.usage); g.reserve != tt.reserve || g.limit != tt.limit || g.lowered != tt.lowered {
			t.Errorf("%s: got %+v", name, g)
		}
	}
}

func TestLoweredReserveIsLoggedOnceAndShown(t *testing.T) {
	inRig(t, config.DefaultServer().Cache, func(r *rig) {
		r.checkNow()
		r.checkNow()
		same(t, "lowered", r.status().ReserveLowered, true)
		same(t, "warnings", strings.Count(r.logged.String(), "lowered"), 1)
	})
}

func TestRoomDipsIntoTheReserveButLeavesAMargin(t *testing.T) {
	inRig(t, budget(0, 5000), func(r *rig) {
		same(t, "room", []bool{r.FitsTemporarily(9500), r.FitsTemporarily(9501)}, []bool{true, false})
		defer r.admit(1000)()
		same(t, "room beside a restore", []bool{r.FitsTemporarily(8500), r.FitsTemporarily(8501)}, []bool{true, false})
	})
}
