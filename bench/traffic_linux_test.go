package bench

import (
	"fmt"
	"strings"
	"testing"
)

const perRequest = "CPU µs/request"

func BenchmarkProxySmall(b *testing.B) {
	f := newTestbed(b)
	compareProxies(b, "requests/s", perRequest, func(p front) score { return floodHTTP1(b, p.http) }, f.dormouse(""), f.nginx(), f.haproxy(), f.caddy())
}

// BenchmarkProxyLatency sends half of what nginx can take.
func BenchmarkProxyLatency(b *testing.B) {
	f := newTestbed(b)
	nginx := f.nginx()
	rate := quantile(each([]front{nginx, nginx, nginx}, func(p front) float64 { return floodHTTP1(b, p.http).figure }), .5) / 2
	compareProxies(b, "p99 µs", perRequest, func(p front) score { return pace(b, p.http, rate) }, f.dormouse(""), nginx, f.haproxy(), f.caddy())
	b.ReportMetric(rate, "requests/s")
}

func BenchmarkProxyHTTP2(b *testing.B) {
	f := newTestbed(b)
	compareProxies(b, "requests/s", perRequest, func(p front) score { return floodHTTP2(b, p.https) }, f.dormouse(""), f.nginx(), f.haproxy(), f.caddy())
}

// BenchmarkProxyLarge also reports by how much dormouse has grown at its peak.
func BenchmarkProxyLarge(b *testing.B) {
	run := func(b *testing.B, address func(front) string, fronts ...front) {
		b.Helper()
		before := residentKB(b, fronts[0].pid)
		compareProxies(b, "MB/s", "CPU µs/MB", func(p front) score { return download(b, address(p)) }, fronts...)
		b.ReportMetric((peakKB(b, fronts[0].pid)-before)/1024, "MB-grown")
	}
	b.Run("http", func(b *testing.B) {
		f := newTestbed(b)
		run(b, func(p front) string { return p.http }, f.dormouse(""), f.nginx(), f.haproxy(), f.caddy())
	})
	b.Run("tcp", func(b *testing.B) {
		f := newTestbed(b)
		run(b, func(p front) string { return p.tcp }, f.dormouse(""), f.haproxy())
	})
}

// BenchmarkProxyRoutes floods one route of 10,000, against a server that has no others.
func BenchmarkProxyRoutes(b *testing.B) {
	f := newTestbed(b)
	var others strings.Builder
	for i := range 10_000 - 1 {
		fmt.Fprintf(&others, "      site%d: {port: %s}\n", i, portOf(f.backend))
	}
	many, one := f.dormouse(others.String()), f.dormouse("")
	many.name, one.name = "10000-routes", "1-route"
	compareProxies(b, "requests/s", perRequest, func(p front) score { return floodHTTP1(b, p.http) }, many, one)
}
