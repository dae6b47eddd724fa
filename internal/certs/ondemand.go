package certs

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"time"
)

const (
	// orderWaitTimeout bounds how long a handshake waits for an order. The order goes on afterwards.
	orderWaitTimeout = time.Minute
	// If the settings list no domain, the hosts that match only an alias without dots share a
	// budget: unlistedBurst orders at once, and one more at each unlistedInterval.
	unlistedBurst, unlistedInterval = 20, 6 * time.Hour
	// maxPendingHosts bounds the entries without a certificate: the hosts whose order is in progress or has failed.
	maxPendingHosts = 1000
)

var (
	errTooManyPending = errors.New("too many hosts are waiting for one; try again later")
	errUnfinished     = errors.New("its order has not finished; try again later")
)

// certificate returns the certificate for host from memory. If none is usable, it starts an order if
// that is allowed, and waits for it up to orderWaitTimeout.
func (r *renewer) certificate(ctx context.Context, host string) (*tls.Certificate, error) {
	name, listed := certificateName(&r.settings, host)
	if cert := r.cachedCertificate(name); cert != nil {
		return cert, nil
	}
	cert, err := r.orderAndWait(ctx, name, listed)
	if err != nil {
		return nil, fmt.Errorf("no certificate for %.253q: %w", host, err)
	}
	return cert, nil
}

// cachedCertificate returns the unexpired certificate for name from memory, or
// nil. It records that a client has used the name.
func (r *renewer) cachedCertificate(name string) *tls.Certificate {
	r.mu.Lock()
	defer r.mu.Unlock()
	e := r.entries[name]
	if e == nil || !e.usable() {
		return nil
	}
	e.lastUsed = time.Now()
	return e.cert
}

// admitOnDemand returns the reason why a host that is not listed may not have a certificate, such as having no route or
// exceeding a limit on orders. If there is no reason, it gives the host an entry, and starts an order unless the entry has
// a usable certificate, has an order in progress or is backing off. A refusal for an unlisted domain is kept for faults.
func (r *renewer) admitOnDemand(ctx context.Context, host string) error {
	if r.settings.NoOnDemand {
		return errors.New("it is not in tls.acme.domains, and on_demand is off")
	} else if !isOrderable(&r.settings, host) {
		return errors.New("the authority issues none for such a name")
	}
	served, exact := r.serves(ctx, host)
	if !served {
		return errors.New("it has no route")
	}
	unlistedDomain := !exact && !underListedDomain(&r.settings, host)
	stored, _ := r.source.loadStored(ctx, host) // if it cannot be read, the order replaces it or reports why

	r.mu.Lock()
	defer r.mu.Unlock()
	e, known := r.entries[host]
	if !known {
		e = &entry{cert: stored}
	}
	needsOrder := !e.usable() && e.order == nil && !e.backingOff()
	switch {
	case unlistedDomain && (listsDomains(&r.settings) || needsOrder && !r.unlistedOrders.Allow()):
		r.refusedHost, r.refusedAt = host, time.Now()
		return errors.New("only an alias without dots matches it; name its domain in tls.acme.on_demand_under")
	case !known && stored == nil && !r.makeSpaceLocked():
		return errTooManyPending
	case needsOrder:
		r.startOrderLocked(host, e)
	}
	e.lastUsed = time.Now()
	r.entries[host] = e
	return nil
}

// makeSpaceLocked reports whether there is space for another host without a certificate. At maxPendingHosts it
// makes space, if it can, by forgetting the failed host that was least recently asked for.
func (r *renewer) makeSpaceLocked() bool {
	pending, oldest := 0, ""
	for host, e := range r.entries {
		if e.listed || e.cert != nil {
			continue
		}
		pending++
		if e.order == nil && (oldest == "" || e.lastUsed.Before(r.entries[oldest].lastUsed)) {
			oldest = host
		}
	}
	if pending < maxPendingHosts {
		return true
	}
	delete(r.entries, oldest)
	return oldest != ""
}

// orderAndWait returns a usable certificate for name. If there is none, it starts an order if that is
// allowed, and waits for it up to orderWaitTimeout. While the entry is backing off, it returns the last order's error.
func (r *renewer) orderAndWait(ctx context.Context, name string, listed bool) (*tls.Certificate, error) {
	ctx, cancel := context.WithTimeout(ctx, orderWaitTimeout)
	defer cancel()
	if !listed {
		if err := r.admitOnDemand(ctx, name); err != nil {
			return nil, err
		}
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	e := r.entries[name]
	if e == nil { // the host has been forgotten since it was admitted
		return nil, errUnfinished
	}
	if e.listed && !e.usable() {
		r.startOrderLocked(name, e)
	}
	if order := e.order; order != nil && !e.usable() {
		r.mu.Unlock()
		_, _ = order.Wait(ctx) // the outcome is read from the entry
		r.mu.Lock()
	}
	switch {
	case e.usable():
		return e.cert, nil
	case e.err != nil:
		return nil, e.err
	}
	return nil, errUnfinished
}

// covers reports whether host has a certificate from ACME, or can be expected to get one. In doubt
// it reports false, since browsers remember a redirect to HTTPS. But a host stays covered when its
// certificate expires, so that it does not fall back to plain HTTP.
func (r *renewer) covers(host string) bool {
	name, _ := certificateName(&r.settings, host)
	r.mu.Lock()
	defer r.mu.Unlock()
	switch e := r.entries[name]; {
	case e != nil:
		return e.cert != nil || e.err == nil
	case r.settings.NoOnDemand || !isOrderable(&r.settings, host):
		return false
	case listsDomains(&r.settings):
		return underListedDomain(&r.settings, host)
	}
	return r.unlistedOrders.Tokens() >= 1
}
