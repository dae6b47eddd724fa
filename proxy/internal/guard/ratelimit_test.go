package guard

import (
	"net/netip"
	"testing"
	"testing/synctest"
	"time"

	"dormouse/config"
)

// passing counts how many of a client's requests pass at one moment.
func passing(r *rateLimiter, limit *config.RateLimit, client string) (n int) {
	for n < 1000 && r.take(limit, netip.MustParseAddr(client)) == 0 {
		n++
	}
	return n
}

func TestRateLimitAllowsABurstAndThenTheAverage(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, limit := new(rateLimiter), &config.RateLimit{Average: 6, Burst: 4, Period: time.Minute}
		equal(t, passing(r, limit, "192.0.2.1"), 4)
		time.Sleep(3 * time.Second)
		equal(t, r.take(limit, netip.MustParseAddr("192.0.2.1")), 7*time.Second)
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
		r, limit := new(rateLimiter), config.RateLimit{Average: 1, Burst: 2, Period: time.Second}
		var got []int
		for _, client := range []string{"192.0.2.1", "::ffff:192.0.2.1", "192.0.2.2", "2001:db8::1", "2001:db8::2", "2001:db8:0:1::1"} {
			got = append(got, passing(r, &limit, client))
		}
		equal(t, got, []int{2, 0, 2, 2, 0, 2})
		equal(t, passing(r, new(limit), "192.0.2.1"), 2)
	})
}

func TestRateLimitRemembersABoundedNumberOfClients(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, limit := new(rateLimiter), &config.RateLimit{Average: 1, Burst: 5, Period: time.Second}
		equal(t, passing(r, limit, "192.0.2.1"), 5)
		client := netip.MustParseAddr("10.0.0.0")
		for range maxBuckets + maxBuckets/4 {
			client = client.Next()
			r.take(limit, client)
		}
		equal(t, len(r.fullAt), maxBuckets)
		equal(t, passing(r, limit, "192.0.2.1"), 0) // many other clients do not evict this one's empty bucket

		time.Sleep(2 * sweepInterval)
		r.take(limit, client.Next())
		equal(t, len(r.fullAt), 1)
	})
}
