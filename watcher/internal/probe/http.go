package probe

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/http"
	"time"

	"dormouse/config"
)

// UserAgent lets an app, and whoever reads its log, tell probes from visitors.
const UserAgent = "dormouse-probe"

func (p *Probe) tryHTTP(ctx context.Context) error {
	conn, err := p.dial(ctx, "tcp")
	if err != nil {
		return err
	}
	defer conn.Close()

	guessed := p.Route.Health.Path == ""
	answerCtx := ctx
	if guessed {
		var cancel context.CancelFunc
		answerCtx, cancel = context.WithTimeout(ctx, p.Patience)
		defer cancel()
	}
	status, err := p.request(answerCtx, conn)
	switch {
	case err != nil && answerCtx.Err() != nil && ctx.Err() == nil:
		return nil // it has the request, and "/" may simply be slow
	case err != nil:
		return fmt.Errorf("no answer in %s: %w", p.Route.Scheme, err)
	case guessed:
		return p.judgeGuess(status)
	case status == http.StatusNotImplemented && !p.Route.Health.UseGet:
		return errors.New("it does not take HEAD; set healthcheck.use_get")
	case status >= http.StatusInternalServerError, status == http.StatusNotFound && p.Route.Health.Path != "/":
		return fmt.Errorf("%s answers %d", p.Route.Health.Path, status)
	}
	return nil
}

// judgeGuess waits out a web server whose own back end is still starting.
func (p *Probe) judgeGuess(status int) error {
	if status < http.StatusBadGateway || status > http.StatusGatewayTimeout {
		return nil
	}
	if p.unwellSince.IsZero() {
		p.unwellSince = time.Now()
	}
	if time.Since(p.unwellSince) >= p.Patience {
		return nil
	}
	return fmt.Errorf("/ answers %d", status)
}

func (p *Probe) request(ctx context.Context, conn net.Conn) (status int, err error) {
	transport := &http.Transport{
		DialContext:       func(context.Context, string, string) (net.Conn, error) { return conn, nil },
		DisableKeepAlives: true,
		Protocols:         new(http.Protocols),
		// A probe sends no secret, and a bad certificate is better reported by
		// the first request than by a wake that times out.
		TLSClientConfig: &tls.Config{InsecureSkipVerify: true, ServerName: p.Route.TLS.ServerName}, //nolint:gosec // as above
	}
	scheme := "http"
	switch p.Route.Scheme {
	case config.H2C:
		transport.Protocols.SetUnencryptedHTTP2(true)
	case config.HTTPS:
		scheme = "https"
		transport.Protocols.SetHTTP2(true)
		fallthrough
	default:
		transport.Protocols.SetHTTP1(true)
	}
	method := http.MethodHead
	if p.Route.Health.UseGet {
		method = http.MethodGet
	}
	req, err := http.NewRequestWithContext(ctx, method, scheme+"://"+p.Address.String()+cmp.Or(p.Route.Health.Path, "/"), nil)
	if err != nil {
		return 0, err
	}
	req.Header.Set("User-Agent", UserAgent)
	res, err := transport.RoundTrip(req)
	if err != nil {
		return 0, err
	}
	return res.StatusCode, res.Body.Close()
}
