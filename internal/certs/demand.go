package certs

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"time"
)

const (
	// handshakeWait bounds how long a client waits for an order, which goes on without it.
	handshakeWait = time.Minute
	// With no domain named, an alias without dots gets guessBurst orders at once, and one more every guessInterval.
	guessBurst, guessInterval = 20, 6 * time.Hour
	// maxWanting bounds the hosts without a certificate that are remembered: those that wait, and those that failed.
	maxWanting = 1000
)

var (
	errNotOnDemand = errors.New("it is not in tls.acme.domains, and on_demand is off")
	errUnorderable = errors.New("the authority issues none for such a name")
	errNotServed   = errors.New("it has no route")
	errNotVouched  = errors.New("only an alias without dots matches it; name its domain in tls.acme.on_demand_under")
	errCrowded     = errors.New("too many hosts are waiting for one; try again later")
	errUnfinished  = errors.New("its order has not finished; try again later")
)

// certificate returns the certificate for host, after waiting for an order if need be.
func (k *keeper) certificate(ctx context.Context, host string) (*tls.Certificate, error) {
	name, listed := subject(&k.settings, host)
	if cert := k.held(name); cert != nil {
		return cert, nil
	}
	ctx, cancel := context.WithTimeout(ctx, handshakeWait)
	defer cancel()
	var cert *tls.Certificate
	var err error
	if !listed {
		err = k.admit(ctx, host)
	}
	if err == nil {
		cert, err = k.await(ctx, name)
	}
	if err != nil {
		return nil, fmt.Errorf("no certificate for %.253q: %w", host, err)
	}
	return cert, nil
}

func (k *keeper) held(name string) *tls.Certificate {
	k.mu.Lock()
	defer k.mu.Unlock()
	e := k.entries[name]
	if e == nil || !e.usable() {
		return nil
	}
	e.asked = time.Now()
	return e.cert
}

// admit gives an entry to a host that is not listed, if it may have a certificate, and begins its order.
func (k *keeper) admit(ctx context.Context, host string) error {
	if k.settings.NoOnDemand {
		return errNotOnDemand
	} else if !orderable(&k.settings, host) {
		return errUnorderable
	}
	served, exact := k.serves(ctx, host)
	if !served {
		return errNotServed
	}
	guess := !exact && !vouched(&k.settings, host)
	stored, _ := k.source.stored(ctx, host) // if it cannot be read, the order mends that or says why

	k.mu.Lock()
	defer k.mu.Unlock()
	e, known := k.entries[host]
	if !known {
		e = &entry{cert: stored}
	}
	wanting := !e.usable() && e.ordering == nil && !e.backingOff()
	switch {
	case guess && (namesDomains(&k.settings) || wanting && !k.guesses.Allow()):
		k.turnedAway, k.turnedAwayAt = host, time.Now()
		return errNotVouched
	case !known && stored == nil && !k.makeRoom():
		return errCrowded
	case wanting:
		k.order(host, e)
	}
	k.entries[host], e.asked = e, time.Now()
	return nil
}

// makeRoom forgets the failure that was asked for longest ago, if there are too many. The caller holds mu.
func (k *keeper) makeRoom() bool {
	wanting, oldest := 0, ""
	for host, e := range k.entries {
		if e.listed || e.cert != nil {
			continue
		}
		if wanting++; e.ordering == nil && (oldest == "" || e.asked.Before(k.entries[oldest].asked)) {
			oldest = host
		}
	}
	if wanting < maxWanting {
		return true
	}
	delete(k.entries, oldest)
	return oldest != ""
}

func (k *keeper) await(ctx context.Context, name string) (*tls.Certificate, error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	e := k.entries[name]
	if e == nil { // forgotten since it was admitted
		return nil, errUnfinished
	}
	if e.listed && !e.usable() {
		k.order(name, e)
	}
	if ordering := e.ordering; ordering != nil && !e.usable() {
		k.mu.Unlock()
		select {
		case <-ordering:
		case <-ctx.Done():
		}
		k.mu.Lock()
	}
	if !e.usable() {
		return nil, cmp.Or(e.err, errUnfinished)
	}
	return e.cert, nil
}

// covers errs towards no, since browsers remember a redirect. But a host that
// has had a certificate stays covered when it expires, rather than fall back to plain HTTP.
func (k *keeper) covers(host string) bool {
	name, _ := subject(&k.settings, host)
	k.mu.Lock()
	defer k.mu.Unlock()
	switch e := k.entries[name]; {
	case e != nil:
		return e.cert != nil || e.err == nil
	case k.settings.NoOnDemand || !orderable(&k.settings, host):
		return false
	case namesDomains(&k.settings):
		return vouched(&k.settings, host)
	}
	return k.guesses.Tokens() >= 1
}
