package certs

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"dormouse/config"
	"dormouse/internal/testenv"
)

// fakeAuthority is an authority that issues for a day at every call, and counts the calls.
type fakeAuthority struct {
	calls            atomic.Int64
	failing, hanging atomic.Bool
	unserved         atomic.Bool
}

func (*fakeAuthority) loadStored(context.Context, string) (*tls.Certificate, error) {
	return nil, fs.ErrNotExist
}

func (c *fakeAuthority) obtain(ctx context.Context, _ string) (*tls.Certificate, error) {
	c.calls.Add(1)
	if c.hanging.Load() {
		<-ctx.Done()
		return nil, ctx.Err()
	} else if c.failing.Load() {
		return nil, errors.New("refused")
	}
	return &tls.Certificate{Leaf: &x509.Certificate{NotAfter: time.Now().Add(24 * time.Hour)}}, nil
}

func (c *fakeAuthority) after(t *testing.T, wait time.Duration, calls int64) {
	t.Helper()
	time.Sleep(wait)
	synctest.Wait()
	want(t, "calls", c.calls.Load(), calls)
}

func startRenewer(t *testing.T, settings config.ACME) (*renewer, *fakeAuthority) {
	t.Helper()
	c := new(fakeAuthority)
	r := newRenewer(t.Context(), settings, c, Options{
		Log: slog.New(slog.DiscardHandler),
		Serves: func(_ context.Context, host string) (served, exact bool) {
			return !c.unserved.Load(), !strings.HasPrefix(host, "alias.")
		},
	})
	t.Cleanup(r.background.Close)
	return r, c
}

func TestAliasWithoutDotsCannotOrderForEndlessDomains(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, c := startRenewer(t, config.ACME{})
		ask := func(from int) {
			for i := range 200 {
				_, _ = r.certificate(t.Context(), fmt.Sprintf("alias.d%d.test", from+i)) // the calls tell
			}
		}
		ask(0)
		c.after(t, 0, unlistedBurst)
		want(t, "covered", r.covers("alias.new.test"), false)
		mentions(t, r.faults(), "on_demand_under")
		_, err := r.certificate(t.Context(), "exact.example.test")
		testenv.Check(t, err)

		time.Sleep(unlistedInterval + time.Second)
		before := c.calls.Load()
		ask(200)
		c.after(t, 0, before+1)
	})
}

func TestBackoffDoublesUpToItsLimit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, c := startRenewer(t, config.ACME{})
		c.failing.Store(true)
		ask := func() {
			_, err := r.certificate(t.Context(), "a.test")
			mentions(t, err, "refused")
		}
		for i, minutes := range []int{5, 10, 20, 40, 80, 160, 320, 360, 360} {
			ask()
			time.Sleep(time.Duration(minutes)*time.Minute - time.Second)
			ask()
			c.after(t, time.Second, int64(i+1))
		}
	})
}

func TestFailedRenewalWarnsUntilExpiry(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, c := startRenewer(t, config.ACME{Domains: []string{"a.test"}})
		c.after(t, 0, 1)
		c.failing.Store(true)
		c.after(t, checkInterval+scanInterval, 2)
		_, err := r.certificate(t.Context(), "a.test")
		testenv.Check(t, err)
		want(t, "severity", r.faults()[0].Severity, config.Warning)

		time.Sleep(24 * time.Hour)
		want(t, "severity", r.faults()[0].Severity, config.Error)
		want(t, "covered", r.covers("a.test"), true)
		c.failing.Store(false)
		time.Sleep(maxBackoff + 2*scanInterval)
		want(t, "faults", len(r.faults()), 0)
	})
}

func TestHostThatLostItsRouteIsNotRenewed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, c := startRenewer(t, config.ACME{})
		_, err := r.certificate(t.Context(), "a.test")
		testenv.Check(t, err)
		c.after(t, checkInterval+scanInterval, 2)
		c.unserved.Store(true)
		c.after(t, 10*checkInterval, 2)
	})
}

func TestOrdersAndWaitsAreBounded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, c := startRenewer(t, config.ACME{})
		c.hanging.Store(true)
		for i := range maxPendingHosts {
			testenv.Check(t, r.admitOnDemand(t.Context(), fmt.Sprintf("h%d.test", i)))
		}
		c.after(t, 0, maxOrders)
		mentions(t, r.admitOnDemand(t.Context(), "late.test"), errTooManyPending.Error())
		began := time.Now()
		_, err := r.certificate(t.Context(), "h0.test")
		mentions(t, err, errUnfinished.Error())
		want(t, "wait", time.Since(began), orderWaitTimeout)
	})
}

func TestPublicAuthorityIsNotAskedForPrivateNames(t *testing.T) {
	for host, ok := range map[string]bool{
		"wiki.example.com": true, "wiki.duckdns.org": true,
		"wiki.lan": false, "wiki.localhost": false, "192.0.2.1": false, "a..com": false, "*.example.com": false, "../a.com": false,
	} {
		want(t, host, isOrderable(&config.ACME{Directory: config.LetsEncrypt}, host), ok)
	}
}
