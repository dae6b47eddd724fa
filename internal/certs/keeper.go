package certs

import (
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"dormouse/config"
	"dormouse/internal/store"
)

const (
	// roundInterval is how often the keeper looks for names that are due.
	roundInterval = time.Minute
	// checkInterval is how often a certificate is checked for renewal.
	checkInterval = time.Hour
	// The wait after a failure doubles from firstBackoff to longestBackoff.
	firstBackoff, longestBackoff = 5 * time.Minute, 6 * time.Hour
	// A name that is not listed is forgotten when no client has asked for it
	// for keepUnasked, or for keepFailed if it never got a certificate.
	keepUnasked, keepFailed = 30 * 24 * time.Hour, 24 * time.Hour
	// maxOrders bounds the orders under way at once.
	maxOrders = 4
)

// source is what the keeper needs of an authority.
type source interface {
	stored(ctx context.Context, name string) (*tls.Certificate, error)
	current(ctx context.Context, name string) (*tls.Certificate, error)
}

// keeper holds the certificates that come by ACME, and decides when to order one.
type keeper struct {
	settings config.ACME
	source   source
	serves   func(ctx context.Context, host string) (served, exact bool)
	log      *slog.Logger

	// Orders belong to the keeper, so a client that hangs up cancels nothing.
	ctx     context.Context
	stop    context.CancelFunc
	working sync.WaitGroup
	slots   chan struct{}
	// guesses rations orders for hosts that nobody vouches for.
	guesses *rate.Limiter

	// mu guards what follows, and every entry.
	mu      sync.Mutex
	entries map[string]*entry
	// turnedAway is the last served host that nobody vouched for and that got no order.
	turnedAway   string
	turnedAwayAt time.Time
}

// entry is what is known of one name.
type entry struct {
	listed bool
	cert   *tls.Certificate
	// ordering is closed when the order under way ends, and is nil if there is none.
	ordering chan struct{}
	// err is why the last order failed, and backoff how long that put off the next.
	err        error
	backoff    time.Duration
	due, asked time.Time
}

func (e *entry) usable() bool { return e.cert != nil && time.Now().Before(e.cert.Leaf.NotAfter) }

func (e *entry) backingOff() bool { return e.err != nil && time.Now().Before(e.due) }

func newKeeper(ctx context.Context, settings config.ACME, from source, o Options) *keeper {
	k := &keeper{
		settings: settings, source: from, serves: o.Serves, log: o.Log,
		slots:   make(chan struct{}, maxOrders),
		guesses: rate.NewLimiter(rate.Every(guessInterval), guessBurst),
		entries: map[string]*entry{},
	}
	k.ctx, k.stop = context.WithCancel(ctx)
	for _, domain := range settings.Domains {
		name, _ := subject(&settings, domain)
		cert, _ := from.stored(ctx, name) // if it cannot be read, the order mends that or says why
		k.entries[name] = &entry{listed: true, cert: cert}
	}
	k.working.Go(func() {
		k.round()
		every(k.ctx, roundInterval, k.round)
	})
	return k
}

func (k *keeper) close() {
	k.mu.Lock()
	k.stop() // under the lock, so that no order begins once the wait has
	k.mu.Unlock()
	k.working.Wait()
}

// round orders what is due. A failed host that is not listed waits for a client to ask again.
func (k *keeper) round() {
	for _, host := range k.orderListed() {
		served, _ := k.serves(k.ctx, host) // it may wait for the database, so not under the lock
		k.mu.Lock()
		if e := k.entries[host]; e != nil && served {
			k.order(host, e)
		} else if e != nil && e.ordering == nil {
			delete(k.entries, host) // it stays on disk, should its route come back
		}
		k.mu.Unlock()
	}
}

// orderListed also forgets the hosts that nobody asks for, and returns the others that are due.
func (k *keeper) orderListed() (due []string) {
	k.mu.Lock()
	defer k.mu.Unlock()
	for name, e := range k.entries {
		switch unasked := time.Since(e.asked); {
		case e.ordering != nil || time.Now().Before(e.due):
		case e.listed:
			k.order(name, e)
		case unasked > keepUnasked, e.cert == nil && unasked > keepFailed:
			delete(k.entries, name)
		case e.cert != nil:
			due = append(due, name)
		}
	}
	return due
}

// order makes sure of a current certificate in the background. The caller holds mu.
func (k *keeper) order(name string, e *entry) {
	if e.ordering != nil || e.backingOff() || k.ctx.Err() != nil {
		return
	}
	e.ordering = make(chan struct{})
	k.working.Go(func() {
		k.slots <- struct{}{} // at a close, those ahead give up at once
		cert, err := k.source.current(k.ctx, name)
		<-k.slots
		k.finish(name, e, cert, err)
	})
}

func (k *keeper) finish(name string, e *entry, cert *tls.Certificate, err error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	close(e.ordering)
	e.ordering = nil
	switch {
	case err == nil:
		if e.cert == nil || !e.cert.Leaf.Equal(cert.Leaf) {
			k.log.Info("certificate obtained", "host", name, "expires", cert.Leaf.NotAfter)
		}
		e.cert, e.err, e.backoff, e.due = cert, nil, 0, time.Now().Add(checkInterval)
	case errors.Is(err, store.ErrUnavailable): // the authority was not asked, so there is nothing to back off from
		e.err, e.due = err, time.Now()
	case k.ctx.Err() == nil:
		e.backoff = min(max(2*e.backoff, firstBackoff), longestBackoff)
		e.err, e.due = err, time.Now().Add(e.backoff)
		k.log.Warn("certificate not obtained", "host", name, "error", err, "backoff", e.backoff)
	}
}
