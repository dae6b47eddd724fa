package probe

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"syscall"
	"time"

	"dormouse/config"
	"dormouse/internal/backendtls"
)

// UserAgent lets an app, and whoever reads its log, tell probes from visitors.
const UserAgent = "dormouse-probe"

// unknownPath is a path that no site is expected to have.
const unknownPath = "/" + UserAgent

// tryHTTP sends a request for each host name in turn, until the app accepts a name, which it stores in p.AcceptedHost. It
// returns nil if the response shows that the app is ready. It also does so for a certificate that cannot be verified, and, if
// the route has no health path, for an app that stays slow, or keeps hanging up on guessed names, for p.AcceptAfter.
func (p *Probe) tryHTTP(ctx context.Context) error {
	hosts, guessedHost := p.hosts()
	var status int
	var failure error
	for _, host := range hosts {
		conn, err := p.dial(ctx, "tcp")
		if err != nil {
			return err
		}
		got, err := p.request(ctx, conn, host, cmp.Or(p.Route.Health.Path, "/"))
		conn.Close()
		_, badCertificate := errors.AsType[*tls.CertificateVerificationError](err)
		switch {
		case errors.Is(err, errSlow):
			return nil // the app has the request, and "/" may simply be slow
		case badCertificate:
			return nil // the first client's request reports that better than a wake that times out
		case err != nil:
			failure = fmt.Errorf("no answer in %s for the host %q: %w", p.Route.Scheme, host, err)
		case rejectsHost(got):
			status = got
		case got == http.StatusNotFound && p.checkStatus(got) != nil && p.defaultSiteIsHealthy(ctx):
			return nil
		default:
			p.AcceptedHost = host
			return p.checkStatus(got)
		}
	}
	switch {
	case status != 0:
		return p.checkStatus(status)
	case guessedHost && p.Route.Health.Path == "" && !p.Address.Relayed && isHangUp(failure):
		// The app listens, and may hang up on any name but its own, as nginx's "return 444" does.
		return p.failUntilAccepted(failure)
	}
	return failure
}

// defaultSiteIsHealthy reports whether the health path succeeds with the app's address as the host, since some
// web servers have that path only on their default site. A site on which every path succeeds does not count.
func (p *Probe) defaultSiteIsHealthy(ctx context.Context) bool {
	succeeds := func(path string) bool {
		conn, err := p.dial(ctx, "tcp")
		if err != nil {
			return false
		}
		defer conn.Close()
		status, err := p.request(ctx, conn, p.Address.String(), path)
		return err == nil && status < http.StatusMultipleChoices
	}
	return succeeds(p.Route.Health.Path) && !succeeds(unknownPath) && ctx.Err() == nil
}

// rejectsHost reports whether status is one that apps give for a Host that is not theirs.
func rejectsHost(status int) bool {
	return status == http.StatusBadRequest || status == http.StatusForbidden || status == http.StatusMisdirectedRequest
}

// isHangUp reports whether err means that the other side closed or reset the connection.
func isHangUp(err error) bool {
	return errors.Is(err, io.EOF) || errors.Is(err, syscall.ECONNRESET)
}

// checkStatus returns nil if a response with this status shows that the app is ready. With a health path, a 5xx fails, and so does a
// 404 unless that path is "/". Without one, only 502 to 504 fail, and only until p.AcceptAfter has passed since the first failure.
func (p *Probe) checkStatus(status int) error {
	path := p.Route.Health.Path
	switch {
	case path == "" && status >= http.StatusBadGateway && status <= http.StatusGatewayTimeout:
		// The web server's own back end may still be starting.
		return p.failUntilAccepted(fmt.Errorf("/ answers %d", status))
	case path == "":
		return nil
	case status == http.StatusNotImplemented && !p.Route.Health.UseGet:
		return errors.New("it does not take HEAD; set healthcheck.use_get")
	case status >= http.StatusInternalServerError, status == http.StatusNotFound && path != "/":
		return fmt.Errorf("%s answers %d", path, status)
	}
	return nil
}

// failUntilAccepted returns failure, or nil once p.AcceptAfter has passed since it was first called.
func (p *Probe) failUntilAccepted(failure error) error {
	if p.failingSince.IsZero() {
		p.failingSince = time.Now()
	}
	if time.Since(p.failingSince) >= p.AcceptAfter {
		return nil
	}
	return failure
}

// errSlow is the outcome of a guessed probe that has had no response for p.AcceptAfter.
var errSlow = errors.New("no response yet")

// request sends one HTTP request over conn, and returns the response's status. If the route has no health
// path, it fails with [errSlow] after p.AcceptAfter.
func (p *Probe) request(ctx context.Context, conn net.Conn, host, path string) (status int, err error) {
	if p.Route.Health.Path == "" {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeoutCause(ctx, p.AcceptAfter, errSlow)
		defer cancel()
	}
	transport := &http.Transport{
		DialContext:       func(context.Context, string, string) (net.Conn, error) { return conn, nil },
		DisableKeepAlives: true,
		Protocols:         new(http.Protocols),
		TLSClientConfig:   p.tlsConfig(),
	}
	transport.Protocols.SetHTTP1(p.Route.Scheme != config.H2C)
	transport.Protocols.SetHTTP2(p.Route.Scheme == config.HTTPS)
	transport.Protocols.SetUnencryptedHTTP2(p.Route.Scheme == config.H2C)
	req, err := p.newRequest(ctx, host, path, conn.LocalAddr())
	if err != nil {
		return 0, err
	}
	res, err := transport.RoundTrip(req)
	if err != nil && ctx.Err() != nil {
		return 0, context.Cause(ctx)
	} else if err != nil {
		return 0, err
	}
	return res.StatusCode, res.Body.Close()
}

// tlsConfig returns the route's TLS settings for a probe. They skip the verification of the app's
// certificate unless the route sets or adds request headers, since those may contain a secret.
func (p *Probe) tlsConfig() *tls.Config {
	settings, changes := p.Route.TLS, &p.Route.Request
	if len(changes.Set) == 0 && len(changes.Add) == 0 {
		settings.SkipVerify = true
	}
	return backendtls.Config(settings)
}
