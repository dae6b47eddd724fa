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
	"dormouse/internal/syncx"
)

const (
	// scanInterval is how often the renewer scans its entries for those that are due.
	scanInterval = time.Minute
	// checkInterval is how often a certificate is checked for renewal.
	checkInterval = time.Hour
	// The wait after a failed order doubles from firstBackoff to maxBackoff.
	firstBackoff, maxBackoff = 5 * time.Minute, 6 * time.Hour
	// A name that is not listed is forgotten when no client has asked for it for
	// keepUnused, or for keepFailed if it never got a certificate.
	keepUnused, keepFailed = 30 * 24 * time.Hour, 24 * time.Hour
	// maxOrders bounds the orders that are in progress at once.
	maxOrders = 4
)

// certificateSource is the part of [authority] that the renewer uses.
type certificateSource interface {
	loadStored(ctx context.Context, name string) (*tls.Certificate, error)
	obtain(ctx context.Context, name string) (*tls.Certificate, error)
}

// renewer keeps the certificates from ACME in memory, and decides when to order or renew each.
type renewer struct {
	settings config.ACME
	source   certificateSource
	serves   func(ctx context.Context, host string) (served, exact bool)
	log      *slog.Logger

	// background runs the orders, so a client that hangs up cancels none of them.
	background *syncx.Group
	orderSlots syncx.Semaphore
	// unlistedOrders limits the rate of orders for hosts that match only an alias without dots, under no listed domain.
	unlistedOrders *rate.Limiter

	// mu guards the fields below, and every entry.
	mu      sync.Mutex
	entries map[string]*entry
	// refusedHost is the last served host that was refused an order because its domain is not listed.
	refusedHost string
	refusedAt   time.Time
}

// entry is the renewer's state for one certificate name.
type entry struct {
	// listed is set for a name in the settings' domains. Other names are ordered on demand.
	listed bool
	cert   *tls.Certificate
	// order is the order in progress, or nil. Its outcome is recorded in the entry.
	order *syncx.Future[struct{}]
	// err is why the last order failed, and failures counts the orders that have failed in a row.
	err      error
	failures int
	// due is when to check or retry next, and lastUsed is when a client last asked for the name.
	due, lastUsed time.Time
}

// usable reports whether the entry has a certificate that has not expired.
func (e *entry) usable() bool { return e.cert != nil && time.Now().Before(e.cert.Leaf.NotAfter) }

// backingOff reports whether the last order failed, and it is too early to try again.
func (e *entry) backingOff() bool { return e.err != nil && time.Now().Before(e.due) }

// newRenewer loads the stored certificates of the listed domains. It then orders and renews
// certificates in the background, until ctx ends or its background group is closed.
func newRenewer(ctx context.Context, settings config.ACME, source certificateSource, o Options) *renewer {
	r := &renewer{
		settings: settings, source: source, serves: o.Serves, log: o.Log,
		background: syncx.NewGroup(ctx), orderSlots: syncx.NewSemaphore(maxOrders),
		unlistedOrders: rate.NewLimiter(rate.Every(unlistedInterval), unlistedBurst),
		entries:        map[string]*entry{},
	}
	context.AfterFunc(ctx, r.background.Cancel)
	for _, domain := range settings.Domains {
		name, _ := certificateName(&settings, domain)
		cert, _ := source.loadStored(ctx, name) // if it cannot be read, the order replaces it or reports why
		r.entries[name] = &entry{listed: true, cert: cert}
	}
	r.background.Go(func() {
		r.scan()
		runEvery(r.background.Context(), scanInterval, r.scan)
	})
	return r
}

// scan starts an order for each entry that is due for a check or a retry, and forgets the hosts that are unused or have
// lost their route. A host that is not listed and has never had a certificate is retried only when a client asks again.
func (r *renewer) scan() {
	for _, host := range r.orderListedAndPrune() {
		served, _ := r.serves(r.background.Context(), host) // this may wait for the database, so the lock is not held
		r.mu.Lock()
		if e := r.entries[host]; e != nil && served {
			r.startOrderLocked(host, e)
		} else if e != nil && e.order == nil {
			delete(r.entries, host) // its certificate stays in storage, in case its route comes back
		}
		r.mu.Unlock()
	}
}

// orderListedAndPrune starts the orders that are due for listed names, and forgets the hosts that no client has asked
// for lately. It returns the hosts that are not listed and whose certificates are due for a check.
func (r *renewer) orderListedAndPrune() (due []string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for name, e := range r.entries {
		switch unused := time.Since(e.lastUsed); {
		case e.order != nil || time.Now().Before(e.due):
		case e.listed:
			r.startOrderLocked(name, e)
		case unused > keepUnused, e.cert == nil && unused > keepFailed:
			delete(r.entries, name)
		case e.cert != nil:
			due = append(due, name)
		}
	}
	return due
}

// startOrderLocked obtains a certificate for name in the background, which places an order only if the stored
// certificate will not do. It does nothing if the entry has an order in progress or is backing off.
func (r *renewer) startOrderLocked(name string, e *entry) {
	if e.order != nil || e.backingOff() {
		return
	}
	started := r.background.Go(func() {
		cert, err := r.obtain(r.background.Context(), name)
		r.finishOrder(name, e, cert, err)
	})
	if started {
		e.order = syncx.NewFuture[struct{}]()
	}
}

// obtain waits until fewer than maxOrders orders are in progress, and then obtains a certificate from the source.
func (r *renewer) obtain(ctx context.Context, name string) (*tls.Certificate, error) {
	if err := r.orderSlots.Acquire(ctx); err != nil {
		return nil, err
	}
	defer r.orderSlots.Release()
	return r.source.obtain(ctx, name)
}

// finishOrder records the outcome of an order in its entry, sets the time of the next check or retry,
// and wakes the waiting handshakes. A failure keeps the old certificate, and starts a back-off unless
// the database was unavailable or the renewer is closing.
func (r *renewer) finishOrder(name string, e *entry, cert *tls.Certificate, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	e.order.Finish(struct{}{}, err)
	e.order = nil
	switch {
	case err == nil:
		if e.cert == nil || !e.cert.Leaf.Equal(cert.Leaf) {
			r.log.Info("certificate obtained", "host", name, "expires", cert.Leaf.NotAfter)
		}
		e.cert, e.due = cert, time.Now().Add(checkInterval)
		e.err, e.failures = nil, 0
	case errors.Is(err, store.ErrUnavailable): // the authority was not asked, so there is nothing to back off from
		e.err, e.due = err, time.Now()
	case r.background.Context().Err() == nil:
		backoff := syncx.Backoff(firstBackoff, maxBackoff, e.failures)
		e.failures++
		e.err, e.due = err, time.Now().Add(backoff)
		r.log.Warn("certificate not obtained", "host", name, "error", err, "backoff", backoff)
	}
}
