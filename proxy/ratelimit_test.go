package proxy

import (
	"testing"

	"dormouse/config"
)

func TestRateLimitCountsRequestsConnectionsAndFlows(t *testing.T) {
	const twice = "middlewares: {rate_limit: {average: 1, burst: 2, period: 1d}}"
	r := newRig(t, config.HTTP, httpApp(hello), with(twice))
	r.coldAndAwake(func() { r.want(r.get("/"), 200, "hello") })
	got := r.get("/", "X-Forwarded-For: 192.0.2.1")
	equal(t, got.status, 429)
	wantText(t, "in "+got.header.Get("Retry-After"), "in 86") // nearly a day, in seconds
	r.want(r.from("127.0.0.2").get("/"), 200, "hello")

	eachStream(t, func(r *rig, _ app) {
		first := r.connect().echo("one").echo("two").echo("three")
		r.connect().echo("second")
		r.wantRefused()
		first.echo("still there")
	}, with(twice))
}
