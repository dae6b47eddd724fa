package guard

import (
	"maps"
	"net/http"
	"net/netip"
	"sync"
	"time"

	"dormouse/config"
)

const (
	// maxBuckets bounds the number of clients that are remembered, for all routes together.
	maxBuckets = 1 << 16
	// evictionSample is how many buckets are compared to choose one to evict.
	evictionSample = 16
	// sweepInterval is the time between two removals of the buckets that are full again.
	sweepInterval = time.Minute
	// subscriberBits is the length of the part of an IPv6 address that a client cannot choose.
	subscriberBits = 64
)

// newRateLimit returns the guard for rate_limit. It counts a request once, however often the guards run on it.
func newRateLimit(shared *Shared, route Route) *stage {
	limit := route.RateLimit
	if limit == nil {
		return nil
	}
	return &stage{
		count: func(client netip.Addr) bool { return shared.rates.take(limit, client) == 0 },
		check: func(r *Request) *Refusal {
			if r.countedBy == limit {
				return nil
			}
			if wait := shared.rates.take(limit, r.Client); wait > 0 {
				return &Refusal{Status: http.StatusTooManyRequests, Title: "Not so fast", Detail: "Too many requests have come from your address. Try again in a moment.", RetryAfter: wait}
			}
			r.countedBy = limit
			return nil
		},
	}
}

// rateLimiter has a token bucket for each client of each rate limit.
type rateLimiter struct {
	mu sync.Mutex
	// fullAt represents each bucket by the time at which it will be full again.
	fullAt  map[bucketKey]time.Time
	sweptAt time.Time
}

type bucketKey struct {
	limit  *config.RateLimit
	client netip.Addr
}

// take takes a token from the client's bucket and returns zero. If the bucket is empty, it returns how long the client
// has to wait for a token. All IPv6 addresses in one /64 share a bucket, and a new bucket may evict another.
func (r *rateLimiter) take(limit *config.RateLimit, client netip.Addr) (wait time.Duration) {
	if client = client.Unmap(); client.Is6() {
		client = netip.PrefixFrom(client, subscriberBits).Masked().Addr()
	}
	key, now := bucketKey{limit, client}, time.Now()
	perToken := limit.Period / time.Duration(limit.Average)

	r.mu.Lock()
	defer r.mu.Unlock()
	fullAt, known := r.fullAt[key]
	if !known {
		r.makeRoomLocked(now)
	}
	untilFull := max(0, fullAt.Sub(now))
	// This uses floats, since a long period times a large burst overflows a Duration.
	if over := float64(untilFull) - float64(perToken)*float64(limit.Burst-1); over >= 1 {
		return time.Duration(over)
	}
	r.fullAt[key] = now.Add(untilFull + perToken)
	return 0
}

// makeRoomLocked makes room for one more bucket. It removes the full buckets if a
// sweep is due. If there are still too many, it evicts the fullest of a sample.
func (r *rateLimiter) makeRoomLocked(now time.Time) {
	if r.fullAt == nil {
		r.fullAt = map[bucketKey]time.Time{}
	}
	if now.Sub(r.sweptAt) > sweepInterval {
		r.sweptAt = now
		maps.DeleteFunc(r.fullAt, func(_ bucketKey, fullAt time.Time) bool { return fullAt.Before(now) })
	}
	if len(r.fullAt) < maxBuckets {
		return
	}
	var fullest bucketKey
	sampled := 0
	for key, fullAt := range r.fullAt {
		if sampled == 0 || fullAt.Before(r.fullAt[fullest]) {
			fullest = key
		}
		sampled++
		if sampled == evictionSample {
			break
		}
	}
	delete(r.fullAt, fullest)
}
