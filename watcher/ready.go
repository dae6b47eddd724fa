package watcher

import (
	"context"
	"errors"
	"fmt"
	"time"

	"dormouse/config"
	"dormouse/internal/syncx"
	"dormouse/provider"
	"dormouse/watcher/internal/probe"
)

const (
	minProbePause = time.Millisecond
	maxProbePause = 500 * time.Millisecond
	// probeFraction sets the pause between probes to this fraction of the time
	// waited so far, which is also the most that pausing adds to a wake.
	probeFraction = 32
	// maxProbePatience is how long a guessed probe may find the app listening
	// but not well, before that is taken for the app's own answer.
	maxProbePatience = 30 * time.Second
)

// awaitGoal returns once g is met, with the address that answered.
func (s *Service) awaitGoal(ctx context.Context, g goal, c *check, container provider.Container, timeout time.Duration) (provider.Address, error) {
	if g.condition == config.Completed { // met by an exit, which ends the run
		s.locked(func() { c.lastErr = errors.New("it has not finished") })
		<-ctx.Done()
		return provider.Address{}, ctx.Err()
	}
	var spec Spec
	var wasUp bool
	s.locked(func() {
		spec = s.spec
		wasUp = s.state == Ready || s.run != nil && s.run.adopted
	})

	route := g.route
	if route == nil && container.Healthcheck == nil {
		route = standInRoute(spec, &container)
	}
	// The route's own probe beats the image's, which beats a guessed one.
	healthcheck := container.Healthcheck
	if route != nil && route.Scheme.IsHTTP() && route.Health.Path != "" && !route.Health.Disabled {
		healthcheck = nil
	}

	var address provider.Address
	if route != nil {
		var err error
		if address, err = routeAddress(route, spec.Network, &container); err != nil {
			return address, err
		}
		// Even beside a HEALTHCHECK the port comes first: it is far cheaper to ask.
		request := spec.probeRequest(route)
		p := probe.Probe{
			Route: route, Address: address, PID: container.PID,
			Host: request.Host, Header: request.Header, ClientHosts: func() []string { return s.clientHostsOf(c, route) },
			PortOnly: healthcheck != nil || route.Health.Disabled,
			Patience: min(maxProbePatience, timeout/2),
		}
		try := func(ctx context.Context) error { return s.watcher.try(&p, ctx) }
		if g.route == nil && len(spec.Routes) == 0 {
			// An image may expose a port that this container never opens.
			// A slow start may have used up most of the wake's time.
			deadline, _ := ctx.Deadline()
			giveUp := time.Now().Add(min(p.Patience, time.Until(deadline)/2))
			try = func(ctx context.Context) error {
				if time.Now().After(giveUp) {
					return nil
				}
				return s.watcher.try(&p, ctx)
			}
		}
		if err := s.poll(ctx, c, route.Health.Interval, try); err != nil {
			return address, err
		}
		s.rememberHost(c, route, p.AnsweredHost())
	}
	if healthcheck == nil || container.Healthy {
		return address, nil
	}
	return address, s.poll(ctx, c, 0, func(ctx context.Context) error {
		if err := s.tryHealthcheck(ctx, healthcheck); !wasUp || !errors.Is(err, provider.ErrUnavailable) {
			return err
		}
		return nil // what is awake is served, engine or no engine
	})
}

// standInRoute finds something to probe where service_healthy is asked of a
// container that has no HEALTHCHECK.
func standInRoute(spec Spec, container *provider.Container) *config.Route {
	if len(spec.Routes) > 0 {
		return spec.Routes[0]
	}
	if container.Assigned != nil {
		return nil // a port that it was offered, not one that it promised
	}
	for _, port := range container.Exposed {
		if _, err := container.Address(spec.Network, port); err == nil && !port.UDP {
			return &config.Route{Scheme: config.TCP, Port: port.Number}
		}
	}
	return nil
}

func routeAddress(route *config.Route, network string, container *provider.Container) (provider.Address, error) {
	if route.Host != "" {
		return provider.Address{Host: route.Host, Port: route.Port, Relayed: true}, nil
	}
	return container.Address(network, route.Target())
}

// poll calls try until it succeeds or ctx ends, at pauses that grow up to limit.
func (s *Service) poll(ctx context.Context, c *check, limit time.Duration, try func(context.Context) error) error {
	if limit == 0 || limit > maxProbePause {
		limit = maxProbePause
	}
	for began := time.Now(); ; {
		err := try(ctx)
		if err == nil {
			return nil
		}
		s.locked(func() {
			// A probe that the deadline cut short says less than the one before.
			if deadline, _ := ctx.Deadline(); c.lastErr == nil || time.Now().Before(deadline) {
				c.lastErr = err
			}
		})
		if err := syncx.Sleep(ctx, max(minProbePause, min(time.Since(began)/probeFraction, limit))); err != nil {
			return err
		}
	}
}

// tryHealthcheck runs the check now, where the engine would wait out its interval.
func (s *Service) tryHealthcheck(ctx context.Context, healthcheck *provider.Healthcheck) error {
	ctx, cancel := context.WithTimeout(ctx, healthcheck.Timeout)
	defer cancel()
	result, err := s.runtime.Exec(ctx, s.containerID(), healthcheck.Command)
	switch {
	case errors.Is(err, provider.ErrRefused): // a socket proxy may forbid exec
		if c, err := s.runtime.Inspect(ctx, s.containerID()); err != nil || !c.Healthy {
			return errors.New("the engine does not call it healthy yet")
		}
	case err != nil:
		return fmt.Errorf("its health check cannot run: %w", err)
	case result.ExitCode != 0:
		// Not its output: checks often carry a password, and usage errors repeat it.
		return fmt.Errorf("its health check exits with code %d", result.ExitCode)
	}
	return nil
}
