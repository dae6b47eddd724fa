package api

import (
	"net/http"
	"testing"
	"time"

	"dormouse/config"
	"dormouse/internal/state"
	"dormouse/internal/state/cache"
	"dormouse/internal/testenv"
)

// blocks gives what keeps each local copy.
func (r *rig) blocks() map[string]cache.Block {
	r.Helper()
	page, err := r.client.CacheEntries(r.Context())
	r.check(err)
	blocks := map[string]cache.Block{}
	for _, e := range page.Entries {
		if e.Local {
			blocks[e.Tenant] = e.Block
		}
	}
	return blocks
}

func TestPinsKeepCopiesInACacheThatIsTooSmall(t *testing.T) {
	r, ctx := newRig(t, "notes"), t.Context()
	for id, period := range map[string]time.Duration{"pinned": 0, "retained": time.Hour} {
		c, _ := r.stored(id, "note")
		pin, err := c.Pin(ctx, period)
		r.check(err)
		same(t, []any{pin.Pinned, pin.RetainUntil.IsZero(), codeOf(c.Release(ctx))}, []any{period == 0, period == 0, ""})
	}
	r.State.Cache.SetCapacity(config.Capacity{MaxBytes: 1000, ReserveSet: true, HighWatermark: 0.9, LowWatermark: 0.8})
	run, err := r.client.Evict(ctx, false)
	r.check(err)
	same(t, []any{run.DryRun, run.Evicted, len(run.Choices)}, []any{false, 0, 2})
	same(t, r.blocks(), map[string]cache.Block{"pinned": cache.Pinned, "retained": cache.Retained})
	status, err := r.client.Cache(ctx)
	r.check(err)
	same(t, []any{status.EffectiveMaxBytes, status.Entries, status.UsageBytes > 1000}, []any{int64(1000), 2, true})

	room := failure(t, r.send("POST /tenants/new/claim", ""), http.StatusInsufficientStorage, "cache_limit_too_small").Details.NoRoom
	same(t, room.Blocked[cache.Pinned] > 0, true)

	same(t, codeOf(r.tenant("pinned").Unpin(ctx)), "")
	testenv.Eventually(t, "the copy without a pin is evicted", func() bool {
		same(t, codeOf(r.client.Evict(ctx, false)), "")
		return len(r.blocks()) == 1
	})
}

func TestDryRunIsUnderstoodInAnyForm(t *testing.T) {
	r := newRig(t)
	for query, body := range map[string]string{"": `{"dryRun": true}`, "?dryRun": "", "?dryRun=1": "", "?dryRun=true": ""} {
		same(t, succeed[Eviction](r, "POST /cache/evict"+query, body).DryRun, true)
	}
	same(t, succeed[Eviction](r, "POST /cache/evict?dryRun=false", "").DryRun, false)
}

func TestSyncThatAShutdownCutsShortIsToldToRetry(t *testing.T) {
	f := Explain(asInternal(state.ErrClosed))
	same(t, []any{f.Status, f.Body.Code, f.RetryAfter}, []any{http.StatusServiceUnavailable, "shutting_down", defaultRetryAfter})
}
