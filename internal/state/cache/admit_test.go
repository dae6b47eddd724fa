package cache

import (
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"dormouse/internal/testenv"
)

func TestAdmissionEvictsToTheLowWatermarkOrAsNearAsItCan(t *testing.T) {
	for bytes, want := range map[int64]string{0: "", 100: "", 101: "ab", 400: "abc"} {
		inRig(t, budget(1000, 0), func(r *rig) {
			r.put("live", 500, InUse)
			r.fill("abc", 100)
			r.admit(bytes)()
			r.wantEvicted(want)
		})
	}
}

func TestRefusalsEvictNothingAndSayWhy(t *testing.T) {
	// Each begins with a maximum of 1000, and 100 bytes that could go.
	for name, tt := range map[string]struct {
		arrange func(r *rig)
		bytes   int64
		code    Code
		details string
	}{
		"too much is held": {
			func(r *rig) { r.put("b", 400, InUse); r.put("c", 300, Unsynced) }, 300, FullUnreclaimable,
			`{"reason":"usage_above_high_watermark","phase":"prepare_step","bytes_needed":200,"bytes_reclaimable":100,"blocked_bytes":{"in_use":400,"unsynced":300},"effective_max_bytes":1000}`,
		},
		"others have filled the disk": {
			func(r *rig) { r.others = 9500 }, 0, FullUnreclaimable,
			`{"reason":"physical_free_below_reserve","phase":"prepare_step","bytes_needed":600,"bytes_reclaimable":100,"blocked_bytes":{},"effective_max_bytes":1000}`,
		},
		"a restore holds the room": {
			func(r *rig) { r.admit(600) }, 600, FullUnreclaimable,
			`{"reason":"usage_above_high_watermark","phase":"prepare_step","bytes_needed":400,"bytes_reclaimable":100,"blocked_bytes":{"in_transfer":600},"effective_max_bytes":1000}`,
		},
		"the tenant could never fit": {
			func(*rig) {}, 2 * mib, LimitTooSmall,
			`{"phase":"prepare_step","bytes_needed":2096352,"bytes_reclaimable":100,"blocked_bytes":{},"effective_max_bytes":1000,"observed_required_bytes":2097152,"recommended_min_bytes":2621440}`,
		},
		"another of its pool could never fit": {
			func(r *rig) { r.put("b", 950, InUse) }, 0, LimitTooSmall,
			`{"phase":"prepare_step","bytes_needed":150,"bytes_reclaimable":100,"blocked_bytes":{"in_use":950},"effective_max_bytes":1000,"observed_required_bytes":950,"recommended_min_bytes":1048576}`,
		},
		"a copy cannot be measured": {
			func(r *rig) { r.put("b", 1, "").walkErr = syscall.EIO }, 5, EnforcementUnavailable,
			`{"phase":"prepare_step","bytes_needed":5,"bytes_reclaimable":100,"blocked_bytes":{},"effective_max_bytes":1000}`,
		},
		"free space cannot be measured": {
			func(r *rig) { r.spaceErr = syscall.EIO }, 5, EnforcementUnavailable,
			`{"phase":"prepare_step","bytes_needed":5,"bytes_reclaimable":100,"blocked_bytes":{},"effective_max_bytes":0}`,
		},
	} {
		t.Run(name, func(t *testing.T) {
			inRig(t, budget(1000, 1000), func(r *rig) {
				r.put("a", 100, "")
				tt.arrange(r)
				refusal := refusalOf(r.t, r.Cache, tt.bytes)
				t.Log(refusal)
				details, err := json.Marshal(refusal)
				testenv.Check(t, err)
				same(t, "code", refusal.Code, tt.code)
				same(t, "details", string(details), tt.details)
				same(t, "a fault is shown", r.status().MeasureError != "", tt.code == EnforcementUnavailable)
				r.wantEvicted("")
			})
		})
	}
}

func TestAbsurdSizeIsRefused(t *testing.T) {
	inRig(t, budget(0, 0), func(r *rig) {
		r.put("a", 100, "")
		same(t, "code", refusalOf(r.t, r.Cache, math.MaxInt64).Code, LimitTooSmall)
	})
}

func TestNewTenantIsAdmittedThoughItsPoolHasHadAGiant(t *testing.T) {
	inRig(t, budget(1000, 0), func(r *rig) {
		r.put("a", 5000, "")
		r.admit(0)()
		r.admit(0)()
		r.wantEvicted("a")
	})
}

func TestAdmissionThatIsOvertakenHoldsNothing(t *testing.T) {
	inRig(t, budget(1000, 0), func(r *rig) {
		c := r.put("a", 800, "")
		r.onEvict = func(string) { c.block = InUse }
		same(t, "blocked", refusalOf(r.t, r.Cache, 500).Blocked, map[Block]int64{InUse: 800})
		same(t, "held", r.status().AdmittedBytes, 0)
	})
}

func TestConcurrentAdmissionsShareTheRoom(t *testing.T) {
	inRig(t, budget(1000, 0), func(r *rig) {
		r.fill("abcdefgh", 100)
		var admitted atomic.Int64
		var claims sync.WaitGroup
		for i := range 20 {
			claims.Go(func() {
				if _, err := r.Admit(r.ctx, key(fmt.Sprint(i)), 200); err == nil {
					admitted.Add(1)
				}
			})
		}
		claims.Wait()
		same(t, "admitted", admitted.Load(), 4)
	})
}

func TestDoneGivesTheRoomBackOnce(t *testing.T) {
	inRig(t, budget(1000, 0), func(r *rig) {
		r.admit(100)
		done := r.admit(200)
		done()
		done()
		same(t, "held", r.status().AdmittedBytes, 100)
	})
}

func TestExplainTouchesOnlyAFullDisk(t *testing.T) {
	inRig(t, budget(1000, 0), func(r *rig) {
		for _, cause := range []error{syscall.ENOSPC, syscall.EDQUOT} {
			err := r.ExplainFullDisk(fmt.Errorf("write: %w", cause), Snapshot)
			if full, ok := errors.AsType[*Error](err); !ok || full.Code != FullUnreclaimable || full.Phase != Snapshot || !errors.Is(err, cause) {
				t.Errorf("%v became %#v", cause, err)
			}
			for _, other := range []error{nil, syscall.EIO, err, fmt.Errorf("claim: %w", err)} {
				if got := r.ExplainFullDisk(other, MetadataCommit); got != other { //nolint:errorlint // the very same
					t.Errorf("%v became %v", other, got)
				}
			}
		}
	})
}
