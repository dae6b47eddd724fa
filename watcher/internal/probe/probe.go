// Package probe asks an app, in its own protocol, whether it is ready.
package probe

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"time"

	"dormouse/config"
	"dormouse/internal/syncx"
	"dormouse/provider"
)

const (
	// A first SYN can be lost while the network comes up. A short timeout that
	// grows finds that out sooner than the kernel's one-second retransmission.
	firstDialTimeout = 50 * time.Millisecond
	maxDialTimeout   = 5 * time.Second
)

// Probe tests whether one route of one running container is ready. It keeps state from one
// attempt to the next. A probe is guessed if its route names no health path.
type Probe struct {
	Route   *config.Route
	Address provider.Address
	// Host is the route's host: a whole name, a short alias, a pattern with a *, or empty for any host.
	Host string
	// ClientHosts, if set, returns the hosts that clients ask for. They are tried before Host.
	ClientHosts func() []string
	// Header is sent with an HTTP probe, subject to the route's header changes.
	Header http.Header
	// PID is a process in the container, or 0 if none is visible.
	PID int
	// PortOnly asks only whether the app listens.
	PortOnly bool
	// AcceptAfter is how long a guessed probe waits for an app that listens, but is slow,
	// hangs up or responds with a gateway error. After that the app counts as ready.
	AcceptAfter time.Duration

	// AcceptedHost is set by Try to the last host name that the app accepted.
	AcceptedHost string

	dialTimeouts  int
	failingSince  time.Time
	datagramsSent int
}

// Try probes the app once, by UDP, TCP or HTTP, within the route's health timeout if it has one. It returns
// nil if the app is ready, and otherwise the reason why it is not.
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
		err = cause.Err // the errors that wrap it only add addresses
	}
	return fmt.Errorf("port %s: %w", p.Route.Target(), err)
}

// dial connects to the app. Each dial that times out doubles the timeout of all later dials, up to maxDialTimeout.
func (p *Probe) dial(ctx context.Context, network string) (net.Conn, error) {
	dialer := net.Dialer{Timeout: syncx.Backoff(firstDialTimeout, maxDialTimeout, p.dialTimeouts)}
	conn, err := dialer.DialContext(ctx, network, p.Address.String())
	if isTimeout(err) {
		p.dialTimeouts++
	}
	return conn, err
}

func isTimeout(err error) bool {
	netErr, ok := errors.AsType[net.Error](err)
	return ok && netErr.Timeout()
}
