package watcher

import (
	"context"
	"net/http"
	"slices"

	"dormouse/config"
)

// maxClientHosts bounds the host names under which one route is probed.
const maxClientHosts = 8

// HTTPVisit is the [Visit] of an HTTP client. While the client waits for a wake, probes also use its Host.
type HTTPVisit struct {
	Visit
	Host string
}

type hostKey struct{}

// Value implements [context.Context].
func (v *HTTPVisit) Value(key any) any {
	if key == (hostKey{}) {
		return v.Host
	}
	return v.Visit.Value(key)
}

// HostOf returns the host of the [HTTPVisit] that ctx is derived from, if there is one.
func HostOf(ctx context.Context) string {
	host, _ := ctx.Value(hostKey{}).(string)
	return host
}

// ProbeRequest is what HTTP probes send to a service whose routes are not chosen by their aliases.
type ProbeRequest struct {
	// Host has a * in place of a part that is not known yet. It is empty if any host leads to the service.
	Host string
	// Header is sent before the route's header changes are applied.
	Header http.Header
}

// probeRequest returns what a probe of route sends until a client has asked for a host.
func (spec *Spec) probeRequest(route *config.Route) ProbeRequest {
	if spec.Probe != nil {
		return *spec.Probe
	}
	host, _ := route.Match()
	return ProbeRequest{Host: host}
}

// addClientHostLocked adds the host of a waiting client to the hosts that the check's probes use.
// Only a client's request has the whole host name behind a short alias.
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
	if !slices.Contains(c.clientHosts, host) {
		return
	}
	if s.probes.hosts == nil {
		s.probes.hosts = map[string]string{}
	}
	s.probes.hosts[route.Alias] = host
}
