package watcher

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"dormouse/config"
	"dormouse/internal/syncx"
	"dormouse/provider"
	"dormouse/watcher/internal/probe"
)

const (
	minProbeInterval = time.Millisecond
	maxProbeInterval = 500 * time.Millisecond
	// probeFraction sets the interval between probes to this fraction of the time
	// waited so far, which is also the most that the intervals add to a wake.
	probeFraction = 32
	// maxAcceptAfter bounds [probe.Probe.AcceptAfter].
	maxAcceptAfter = 30 * time.Second
	// maxClientHosts bounds the host names under which one route is probed.
	maxClientHosts = 8
)

// probeCache keeps what probes have found out beyond the end of a run.
type probeCache struct {
	// addresses has the address of each replica that has passed a check. They
	// outlast a pause, so that a resumed container needs no probe.
	addresses map[replicaKey]provider.Address
	// hosts has, by route alias, the last host of a client for which a probe got a response.
	hosts map[string]string
}

// replicaKey identifies one replica in the checks of one condition.
type replicaKey struct {
	readyCondition
	id string
}

// probeUntilReady probes a container's port, then runs its health check unless the route has a health path or the
// engine reports it as healthy, each until it passes or ctx ends. It returns the address that it probed, if any.
// For a job that has to complete, it only waits for ctx to end. timeout is the wake's timeout.
func (s *Service) probeUntilReady(ctx context.Context, c *check, container provider.Container, timeout time.Duration) (provider.Address, error) {
	if c.condition == config.Completed { // an exit meets this condition, and ends the run
		s.withLock(func() { c.lastProbeErr = errors.New("it has not finished") })
		<-ctx.Done()
		return provider.Address{}, ctx.Err()
	}
	var spec Spec
	var wasAwake bool
	s.withLock(func() {
		spec = s.spec
		wasAwake = s.state == Ready || s.run != nil && s.run.adopted
	})

	route, healthcheck := c.route, container.Healthcheck
	if route == nil && healthcheck == nil {
		route = fallbackRoute(spec, &container)
	}
	// The route's own health path takes precedence over the image's health check, and that over a guessed probe.
	if route != nil && route.Scheme.IsHTTP() && route.Health.Path != "" && !route.Health.Disabled {
		healthcheck = nil
	}

	var address provider.Address
	if route != nil {
		var err error
		if address, err = routeAddress(route, spec.Network, &container); err != nil {
			return address, err
		}
		// The port is probed even if there is a health check, since that is far cheaper than running the check.
		request := spec.probeRequest(route)
		p := &probe.Probe{
			Route: route, Address: address, PID: container.PID,
			Host: request.Host, Header: request.Header, ClientHosts: func() []string { return s.hostsToProbe(c, route) },
			PortOnly:    healthcheck != nil || route.Health.Disabled,
			AcceptAfter: min(maxAcceptAfter, timeout/2),
		}
		if err := s.pollPort(ctx, c, p, c.route == nil && len(spec.Routes) == 0); err != nil {
			return address, err
		}
		s.rememberHost(c, route, p.AcceptedHost)
	}
	if healthcheck == nil || container.Healthy {
		return address, nil
	}
	return address, s.poll(ctx, c, 0, func() error {
		if err := s.engine.runHealthcheck(ctx, healthcheck); !wasAwake || !errors.Is(err, provider.ErrUnavailable) {
			return err
		}
		return nil // an awake service is served even while the engine is unavailable
	})
}

// fallbackRoute returns a route to probe when service_healthy is asked of a container without a health
// check: its first route, or else a route to the first TCP port that it exposes. It returns nil if there is neither.
func fallbackRoute(spec Spec, container *provider.Container) *config.Route {
	if len(spec.Routes) > 0 {
		return spec.Routes[0]
	}
	if container.Assigned != nil {
		return nil // the app was offered this port, and need not listen on it
	}
	for _, port := range container.Exposed {
		if _, err := container.Address(spec.Network, port); err == nil && !port.UDP {
			return &config.Route{Scheme: config.TCP, Port: port.Number}
		}
	}
	return nil
}

// routeAddress returns the address to dial for a route: the host that the route names, or else the container's address.
func routeAddress(route *config.Route, network string, container *provider.Container) (provider.Address, error) {
	if route.Host != "" {
		return provider.Address{Host: route.Host, Port: route.Port, Relayed: true}, nil
	}
	return container.Address(network, route.Target())
}

// pollPort tries p until it passes or ctx ends. If the port is optional, the probe also passes after
// a limited time, since an image may expose a port that this container never opens.
func (s *Service) pollPort(ctx context.Context, c *check, p *probe.Probe, optional bool) error {
	deadline, _ := ctx.Deadline()
	giveUp := time.Now().Add(min(p.AcceptAfter, time.Until(deadline)/2)) // a slow start may have used up most of the wake's time
	return s.poll(ctx, c, p.Route.Health.Interval, func() error {
		if optional && time.Now().After(giveUp) {
			return nil
		}
		return s.watcher.tryProbe(p, ctx)
	})
}

// poll calls try until it succeeds or ctx ends, and keeps the latest failure in c.lastProbeErr. The interval
// between the calls grows up to maxInterval, if that is set, and at most to maxProbeInterval.
func (s *Service) poll(ctx context.Context, c *check, maxInterval time.Duration, try func() error) error {
	maxInterval = min(cmp.Or(maxInterval, maxProbeInterval), maxProbeInterval)
	for began := time.Now(); ; {
		err := try()
		if err == nil {
			return nil
		}
		s.withLock(func() {
			// The error of a probe that the deadline cut short says less than the error before it.
			if deadline, _ := ctx.Deadline(); c.lastProbeErr == nil || time.Now().Before(deadline) {
				c.lastProbeErr = err
			}
		})
		if err := syncx.Sleep(ctx, max(minProbeInterval, min(time.Since(began)/probeFraction, maxInterval))); err != nil {
			return err
		}
	}
}

// probeRequest returns the host and headers for a probe of route: spec.Probe if it is set, and otherwise the
// host of the route's alias.
func (spec *Spec) probeRequest(route *config.Route) ProbeRequest {
	if spec.Probe != nil {
		return *spec.Probe
	}
	host, _ := route.Match()
	return ProbeRequest{Host: host}
}

// addClientHostLocked puts the host of a waiting client first among the hosts that the check's probes use, unless it is empty or is
// there already. Only the newest maxClientHosts are kept. Only a client's request has the whole host name behind a short alias.
func (c *check) addClientHostLocked(host string) {
	if host == "" || slices.Contains(c.clientHosts, host) {
		return
	}
	// This makes a new slice, since a probe may be reading the old one.
	c.clientHosts = append([]string{host}, c.clientHosts[:min(len(c.clientHosts), maxClientHosts-1)]...)
}

// hostsToProbe returns the hosts that c's waiting clients have asked for, followed by the host that was last remembered for the route.
func (s *Service) hostsToProbe(c *check, route *config.Route) []string {
	s.mu.Lock()
	defer s.mu.Unlock()
	last := s.probes.hosts[route.Alias]
	if last == "" || slices.Contains(c.clientHosts, last) {
		return c.clientHosts
	}
	return append(slices.Clip(c.clientHosts), last)
}

// rememberHost stores the host for which the route has responded to a probe, if that host came from a
// client. Later probes may have no waiting client, or only a client with a wrong host.
func (s *Service) rememberHost(c *check, route *config.Route, host string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if slices.Contains(c.clientHosts, host) {
		s.probes.hosts[route.Alias] = host
	}
}
