// Package probe asks an app, in its own protocol, whether it is ready.
package probe

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"time"

	"dormouse/config"
	"dormouse/provider"
)

const (
	// A first SYN can be lost while the network comes up. A short timeout that
	// grows finds that out sooner than the kernel's one-second retransmission.
	firstDialTimeout = 50 * time.Millisecond
	maxDialTimeout   = 5 * time.Second
)

// Probe tries one route of one running container, as often as it takes.
type Probe struct {
	Route   *config.Route
	Address provider.Address
	// Host is the route's own: a whole one, a short alias, a pattern with a *, or empty for any.
	Host string
	// ClientHosts, if set, returns the hosts that clients ask for. They are tried before Host.
	ClientHosts func() []string
	// Header is sent with an HTTP probe, subject to the route's header changes.
	Header http.Header
	// PID is a process in the container, or 0 if none is visible.
	PID int
	// PortOnly asks only whether the app listens.
	PortOnly bool
	// Patience is how long an app that listens may be slow or unwell before
	// a guessed probe takes that for its answer.
	Patience time.Duration

	dialTimeout  time.Duration
	unwellSince  time.Time
	answeredHost string
	datagrams    int
}

// Try returns nil if the app is ready, and else why not.
func (p *Probe) Try(ctx context.Context) error {
	if timeout := p.Route.Health.Timeout; timeout > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, timeout)
		defer cancel()
	}
	var err error
	switch {
	case p.Route.Scheme == config.UDP:
		err = p.tryUDP(ctx)
	case p.Route.Scheme == config.TCP || p.PortOnly:
		err = p.tryTCP(ctx)
	default:
		err = p.tryHTTP(ctx)
	}
	if err == nil {
		return nil
	}
	if cause, ok := errors.AsType[*os.SyscallError](err); ok {
		err = cause.Err // the addresses around it are noise
	}
	return fmt.Errorf("port %s: %w", p.Route.Target(), err)
}

func (p *Probe) dial(ctx context.Context, network string) (net.Conn, error) {
	p.dialTimeout = cmp.Or(p.dialTimeout, firstDialTimeout)
	conn, err := (&net.Dialer{Timeout: p.dialTimeout}).DialContext(ctx, network, p.Address.String())
	if isTimeout(err) {
		p.dialTimeout = min(2*p.dialTimeout, maxDialTimeout)
	}
	return conn, err
}

func isTimeout(err error) bool {
	netErr, ok := errors.AsType[net.Error](err)
	return ok && netErr.Timeout()
}
