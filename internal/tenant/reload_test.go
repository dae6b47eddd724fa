package tenant

import (
	"testing"
	"time"

	"dormouse/config"
)

func TestClaimGetsTheWholeOfAnIdleTimeoutFromAReload(t *testing.T) {
	bubble(t, nil, func(r *rig) {
		r.claim("acme")
		pass(time.Minute)
		r.change(func(w *config.Workload) { w.Pool.IdleTimeout = 10 * time.Second })
		pass(9 * time.Second)
		r.is("acme", Claimed)
		pass(2 * time.Second)
		r.is("acme", Released)
	})
}
