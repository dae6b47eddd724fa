package proxy

import (
	"maps"
	"net/netip"
	"sync"
	"time"

	"dormouse/config"
)

const (
	// maxRated bounds the clients that are remembered, for all routes together.
	maxRated = 1 << 16
	// ratedSweep is how often those who have earned back their burst are forgotten.
	ratedSweep = time.Minute
	// subscriberBits is the part of an IPv6 address that one client cannot choose.
	subscriberBits = 64
)

// rates applies rate limits. For each client it keeps one time: that by which
// it will have earned back its whole burst.
type rates struct {
	mu     sync.Mutex
	repaid map[rated]time.Time
	swept  time.Time
}

type rated struct {
	limit  *config.RateLimit
	client netip.Addr
}

// wait counts a request and returns zero, or else returns how long the client has to wait.
func (r *rates) wait(limit *config.RateLimit, client netip.Addr) time.Duration {
	if limit == nil {
		return 0
	}
	if client = client.Unmap(); client.Is6() {
		client = netip.PrefixFrom(client, subscriberBits).Masked().Addr()
	}
	key, now := rated{limit, client}, time.Now()
	cost := limit.Period / time.Duration(limit.Average)

	r.mu.Lock()
	defer r.mu.Unlock()
	repaid, known := r.repaid[key]
	if !known {
		r.makeRoom(now)
	}
	debt := max(0, repaid.Sub(now))
	// As a float, since a long period times a large burst is beyond a Duration.
	if over := float64(debt) - float64(cost)*float64(limit.Burst-1); over >= 1 {
		return time.Duration(over)
	}
	r.repaid[key] = now.Add(debt + cost)
	return 0
}

func (r *rates) makeRoom(now time.Time) {
	if r.repaid == nil {
		r.repaid = map[rated]time.Time{}
	}
	if now.Sub(r.swept) > ratedSweep {
		r.swept = now
		maps.DeleteFunc(r.repaid, func(_ rated, repaid time.Time) bool { return repaid.Before(now) })
	}
	if len(r.repaid) < maxRated {
		return
	}
	var least rated // of a sample, the one that owes the least
	sampled := 0
	for key, repaid := range r.repaid {
		if sampled == 0 || repaid.Before(r.repaid[least]) {
			least = key
		}
		if sampled++; sampled == evictionSample {
			break
		}
	}
	delete(r.repaid, least)
}
