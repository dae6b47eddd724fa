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

// unknownPath is one that no site has.
const unknownPath = "/" + UserAgent

// tryHTTP asks under each host name in turn, until the app knows one.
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
			return nil // it has the request, and "/" may simply be slow
		case badCertificate:
			return nil // the first request reports that better than a wake that times out
		case err != nil:
			failure = fmt.Errorf("no answer in %s for the host %q: %w", p.Route.Scheme, host, err)
		case rejectsHost(got):
			status = got
		case got == http.StatusNotFound && p.judge(got) != nil && p.defaultSiteIsHealthy(ctx):
			return nil
		default:
			p.answeredHost = host
			return p.judge(got)
		}
	}
	switch {
	case status != 0:
		return p.judge(status)
	case guessedHost && p.Route.Health.Path == "" && !p.Address.Relayed && isHangUp(failure):
		// The app listens, and may hang up on any name but its own, as nginx's "return 444" does.
		return p.untilPatienceEnds(failure)
	}
	return failure
}

// defaultSiteIsHealthy asks for the health path under the app's address, since some web
// servers have it only on their default site. A site that answers to any path proves nothing.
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

// AnsweredHost returns the host under which the app last answered, if it has.
func (p *Probe) AnsweredHost() string { return p.answeredHost }

// rejectsHost reports whether status is one that apps give for a Host that is not theirs.
func rejectsHost(status int) bool {
	return status == http.StatusBadRequest || status == http.StatusForbidden || status == http.StatusMisdirectedRequest
}

func isHangUp(err error) bool {
	return errors.Is(err, io.EOF) || errors.Is(err, syscall.ECONNRESET)
}

// judge returns nil if status is that of an app that is ready.
func (p *Probe) judge(status int) error {
	path := p.Route.Health.Path
	switch {
	case path == "" && status >= http.StatusBadGateway && status <= http.StatusGatewayTimeout:
		// The web server's own back end may still be starting.
		return p.untilPatienceEnds(fmt.Errorf("/ answers %d", status))
	case path == "":
		return nil
	case status == http.StatusNotImplemented && !p.Route.Health.UseGet:
		return errors.New("it does not take HEAD; set healthcheck.use_get")
	case status >= http.StatusInternalServerError, status == http.StatusNotFound && path != "/":
		return fmt.Errorf("%s answers %d", path, status)
	}
	return nil
}

// untilPatienceEnds returns failure, or nil once the app has failed like that for p.Patience.
func (p *Probe) untilPatienceEnds(failure error) error {
	if p.unwellSince.IsZero() {
		p.unwellSince = time.Now()
	}
	if time.Since(p.unwellSince) >= p.Patience {
		return nil
	}
	return failure
}

// errSlow is the outcome of a guessed probe that has had no response for p.Patience.
var errSlow = errors.New("no response yet")

func (p *Probe) request(ctx context.Context, conn net.Conn, host, path string) (status int, err error) {
	if p.Route.Health.Path == "" {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeoutCause(ctx, p.Patience, errSlow)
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

// tlsConfig checks the certificate only if the route adds headers, since those may hold a secret.
func (p *Probe) tlsConfig() *tls.Config {
	settings, changes := p.Route.TLS, &p.Route.Request
	if len(changes.Set) == 0 && len(changes.Add) == 0 {
		settings.SkipVerify = true
	}
	return backendtls.Config(settings)
}
