package catalog

import (
	"net/netip"
	"slices"
	"strings"

	"dormouse/config"
	"dormouse/proxy"
)

// localHost replaces every name of the machine that dormouse or its engine runs on.
const localHost = "localhost"

// destination is where a route's requests end up. Either container or host is set.
type destination struct {
	container, host string
	port            config.Port
}

// appKey returns a key for the program behind a destination. All ports of a container count as one app.
func (d destination) appKey() string {
	if d.container != "" {
		return d.container
	}
	return d.host + ":" + d.port.String()
}

// servedRoute is a route of the plan, with its destination.
type servedRoute struct {
	*config.Route
	// service is empty for a static route.
	service string
	to      destination
}

// servedRoutes lists the plan's routes with their destinations. A route that
// names a host to forward to may lead to a container that has routes of its own.
func (p *plan) servedRoutes() []servedRoute {
	var routes []servedRoute
	add := func(route *config.Route, service string) {
		to := destination{container: service, port: route.Target()}
		if route.Host != "" {
			to = p.destinationOf(route)
		}
		routes = append(routes, servedRoute{Route: route, service: service, to: to})
	}
	for _, route := range p.static {
		add(route, "")
	}
	for _, s := range p.services {
		for _, route := range s.routes {
			add(route, s.container.Name)
		}
	}
	return routes
}

// destinationOf returns the container at the host and port that a route forwards to, if there is exactly one, and otherwise
// that address. It uses no DNS. It also marks in dependsOnState each container for which mayGetAddressOf is true.
func (p *plan) destinationOf(route *config.Route) destination {
	address := destination{host: canonicalHost(route.Host), port: route.Target()}
	var found []destination
	for _, s := range p.services {
		if port, ok := s.portAt(address); ok {
			found = append(found, destination{container: s.container.Name, port: port})
		}
		if s.mayGetAddressOf(route) {
			p.dependsOnState[s.entry] = true
		}
	}
	if len(found) == 1 {
		return found[0]
	}
	return address
}

// portAt reports whether an address leads to this container, by a published port, its name, its address on a network, or
// localhost if it runs on the host's network. It returns the container's own port that the address reaches.
func (s *plannedService) portAt(address destination) (port config.Port, ok bool) {
	c := &s.container
	for _, published := range c.Published {
		if canonicalHost(published.Host) == address.host && (config.Port{Number: published.HostPort, UDP: published.Port.UDP}) == address.port {
			return published.Port, true
		}
	}
	if strings.EqualFold(c.Name, address.host) || strings.EqualFold(s.replica().Name, address.host) {
		return address.port, true
	}
	onHost := s.source.OnHost // a process has no networks in a preview
	for _, network := range c.Networks {
		if slices.Contains(network.Names, "host") {
			onHost = true
		} else if network.Host == address.host {
			return address.port, true
		}
	}
	// Many programs listen on the host, so the port has to be one that this service's routes lead to.
	return address.port, onHost && address.host == localHost && s.hasRouteTo(address.port)
}

// hasRouteTo reports whether one of the service's routes leads to the given port of its container.
func (s *plannedService) hasRouteTo(port config.Port) bool {
	return slices.ContainsFunc(s.routes, func(r *config.Route) bool { return r.Host == "" && r.Target() == port })
}

// mayGetAddressOf reports whether a start could give the container the IP address that route
// forwards to, and whether that would matter, because route or one of the service's routes has a guard.
func (s *plannedService) mayGetAddressOf(route *config.Route) bool {
	ip, err := netip.ParseAddr(route.Host)
	if err != nil || ip.IsLoopback() || !s.hasRouteTo(route.Target()) {
		return false
	}
	return protectionOf(route) != unprotected || slices.ContainsFunc(s.routes, func(r *config.Route) bool { return protectionOf(r) != unprotected })
}

// canonicalHost returns [localHost] for the usual loopback and wildcard addresses and for the names
// by which a container reaches its host. It returns every other host unchanged.
func canonicalHost(host string) string {
	switch host {
	case "127.0.0.1", "::1", "0.0.0.0", "::", "host.docker.internal", "host.containers.internal":
		return localHost
	}
	return host
}

// groupByApp returns the app of each route. Routes share an app if they lead to the same
// program or belong to the same service. Each app also lists its services' disabled routes.
func (p *plan) groupByApp(routes []servedRoute) map[*config.Route]*proxy.App {
	merged := map[string]string{} // the key that each app's key has been merged into
	find := func(app string) string {
		for merged[app] != "" {
			app = merged[app]
		}
		return app
	}
	for _, r := range routes {
		if reached, own := find(r.to.appKey()), find(r.service); own != "" && reached != own {
			merged[reached] = own
		}
	}
	named := map[string]*proxy.App{}
	apps := make(map[*config.Route]*proxy.App, len(routes))
	for _, r := range routes {
		name := find(r.to.appKey())
		if named[name] == nil {
			named[name] = new(proxy.App)
		}
		apps[r.Route] = named[name]
	}
	for _, s := range p.services {
		if app := named[find(s.container.Name)]; app != nil {
			app.Disabled = append(app.Disabled, s.disabledRoutes()...)
		}
	}
	return apps
}

// disabledRoutes returns the service's routes that have a configuration error or have lost a conflict.
func (s *plannedService) disabledRoutes() []*config.Route {
	disabled := slices.DeleteFunc(slices.Clone(s.requested), func(r *config.Route) bool { return slices.Contains(s.routes, r) })
	for i := range s.service.Disabled {
		disabled = append(disabled, &s.service.Disabled[i])
	}
	return disabled
}
