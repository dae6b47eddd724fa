package tenant

import (
	"fmt"
	"testing"

	"dormouse/watcher"
)

// BenchmarkSweep measures one pass of the sweeper over a tenant that has many leases.
func BenchmarkSweep(b *testing.B) {
	for _, leases := range []int{0, 10_000} {
		b.Run(fmt.Sprint(leases, " leases"), func(b *testing.B) {
			r := newRig(b, nil)
			r.claim("acme")
			service := r.status("acme").Service
			for range leases {
				lease, err := service.Hold(watcher.For(b.Context(), "a command"))
				r.ok(err)
				defer lease.Return()
			}
			b.ReportAllocs()
			for b.Loop() {
				r.m.sweep()
			}
		})
	}
}
