package catalog

import (
	"net/netip"
	"slices"
	"strings"

	"dormouse/config"
	"dormouse/proxy"
)

// localHost stands for each name of the machine that dormouse or its engine runs on.
const localHost = "localhost"

// destination is where a route's requests end up. Either container or host is set.
type destination struct {
	container, host string
	port            config.Port
}

// app names the program behind a destination. All ports of a container count as one app.
func (d destination) app() string {
	if d.container != "" {
		return d.container
	}
	return d.host + ":" + d.port.String()
}

// servedRoute is a route of the plan, with where it leads.
type servedRoute struct {
	*config.Route
	// service is empty for a static route.
	service string
	to      destination
}

// servedRoutes lists the plan's routes. One that has a host of its own may lead to a container that has routes too.
func (p *plan) servedRoutes() []servedRoute {
	var routes []servedRoute
	add := func(route *config.Route, service string) {
		to := destination{container: service, port: route.Target()}
		if route.Host != "" {
			to = p.resolve(route)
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

// resolve finds the container at a route's host and port, if there is exactly one. It asks no name server.
func (p *plan) resolve(route *config.Route) destination {
	address := destination{host: normalHost(route.Host), port: route.Target()}
	var found []destination
	for _, s := range p.services {
		if port, ok := s.portAt(address); ok {
			found = append(found, destination{container: s.container.Name, port: port})
		}
		if s.mayGetAddressOf(route) {
			p.volatile[s.entry] = true
		}
	}
	if len(found) == 1 {
		return found[0]
	}
	return address
}

// portAt returns the container's own port that an address leads to, if it leads to this container.
func (s *planned) portAt(address destination) (port config.Port, ok bool) {
	c := &s.container
	for _, published := range c.Published {
		if normalHost(published.Host) == address.host && (config.Port{Number: published.HostPort, UDP: published.Port.UDP}) == address.port {
			return published.Port, true
		}
	}
	composed, _ := composeServiceOf(*c)
	if strings.EqualFold(c.Name, address.host) || strings.EqualFold(composed.service, address.host) {
		return address.port, true
	}
	onHost := s.engine.Name == "process" // which has no networks in a preview
	for _, network := range c.Networks {
		if slices.Contains(network.Names, "host") {
			onHost = true
		} else if network.Host == address.host {
			return address.port, true
		}
	}
	// A machine has many programs, so there the port has to be one of its routes'.
	return address.port, onHost && address.host == localHost && s.routesTo(address.port)
}

func (s *planned) routesTo(port config.Port) bool {
	return slices.ContainsFunc(s.routes, func(r *config.Route) bool { return r.Host == "" && r.Target() == port })
}

// mayGetAddressOf reports whether a start could give the container the IP address of route, and a guard depends on that.
func (s *planned) mayGetAddressOf(route *config.Route) bool {
	ip, err := netip.ParseAddr(route.Host)
	if err != nil || ip.IsLoopback() || !s.routesTo(route.Target()) {
		return false
	}
	return protectionOf(route) != open || slices.ContainsFunc(s.routes, func(r *config.Route) bool { return protectionOf(r) != open })
}

func normalHost(host string) string {
	switch host {
	case "127.0.0.1", "::1", "0.0.0.0", "::", "host.docker.internal", "host.containers.internal":
		return localHost
	}
	return host
}

// groupByApp gives one app to the routes that lead to one program, or that belong to one service.
func (p *plan) groupByApp(routes []servedRoute) map[*config.Route]*proxy.App {
	merged := map[string]string{}
	find := func(app string) string {
		for merged[app] != "" {
			app = merged[app]
		}
		return app
	}
	for _, r := range routes {
		if reached, own := find(r.to.app()), find(r.service); own != "" && reached != own {
			merged[reached] = own
		}
	}
	named := map[string]*proxy.App{}
	apps := make(map[*config.Route]*proxy.App, len(routes))
	for _, r := range routes {
		name := find(r.to.app())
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

// disabledRoutes returns those that have a fault, or have lost a dispute.
func (s *planned) disabledRoutes() (disabled []*config.Route) {
	if len(s.routes) < len(s.offered) {
		disabled = slices.DeleteFunc(slices.Clone(s.offered), func(r *config.Route) bool { return slices.Contains(s.routes, r) })
	}
	for i := range s.service.Disabled {
		disabled = append(disabled, &s.service.Disabled[i])
	}
	return disabled
}
