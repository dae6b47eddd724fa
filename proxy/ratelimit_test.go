package proxy

import (
	"net/netip"
	"testing"
	"testing/synctest"
	"time"

	"dormouse/config"
)

// passing counts how many of a client's requests pass at one moment.
func passing(r *rates, limit *config.RateLimit, client string) (n int) {
	for n < 1000 && r.wait(limit, netip.MustParseAddr(client)) == 0 {
		n++
	}
	return n
}

func TestRateLimitAllowsABurstAndThenTheAverage(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, limit := new(rates), &config.RateLimit{Average: 6, Burst: 4, Period: time.Minute}
		equal(t, passing(r, limit, "192.0.2.1"), 4)
		time.Sleep(3 * time.Second)
		equal(t, r.wait(limit, netip.MustParseAddr("192.0.2.1")), 7*time.Second)
		time.Sleep(7 * time.Second)
		equal(t, passing(r, limit, "192.0.2.1"), 1) // the refusals have cost nothing
		time.Sleep(25 * time.Second)
		equal(t, passing(r, limit, "192.0.2.1"), 2)
		time.Sleep(time.Hour)
		equal(t, passing(r, limit, "192.0.2.1"), 4)
	})
}

func TestRateLimitIsForEachSubscriberOfEachRoute(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, limit := new(rates), config.RateLimit{Average: 1, Burst: 2, Period: time.Second}
		var got []int
		for _, client := range []string{"192.0.2.1", "::ffff:192.0.2.1", "192.0.2.2", "2001:db8::1", "2001:db8::2", "2001:db8:0:1::1"} {
			got = append(got, passing(r, &limit, client))
		}
		equal(t, got, []int{2, 0, 2, 2, 0, 2})
		equal(t, passing(r, new(limit), "192.0.2.1"), 2)
	})
}

func TestRateLimitRemembersABoundedCrowd(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, limit := new(rates), &config.RateLimit{Average: 1, Burst: 5, Period: time.Second}
		equal(t, passing(r, limit, "192.0.2.1"), 5)
		client := netip.MustParseAddr("10.0.0.0")
		for range maxRated + maxRated/4 {
			client = client.Next()
			r.wait(limit, client)
		}
		equal(t, len(r.repaid), maxRated)
		equal(t, passing(r, limit, "192.0.2.1"), 0) // a crowd does not wipe out a debt

		time.Sleep(2 * ratedSweep)
		r.wait(limit, client.Next())
		equal(t, len(r.repaid), 1)
	})
}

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
		r.wantTurnedAway()
		first.echo("still there")
	}, with(twice))
}
