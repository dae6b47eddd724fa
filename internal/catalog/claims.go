package catalog

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"dormouse/config"
)

// httpsPort is where a route that is chosen by its server name usually is, if it names no port.
const httpsPort = 443

// claims records which service has each host and port.
type claims struct {
	hosts map[string]string
	ports map[config.Port][]portClaim
}

type portClaim struct {
	route *config.Route
	owner string
}

// claim gives route's host or port to claimant, unless it returns another owner.
func (c *claims) claim(route *config.Route, claimant string) (what, owner string) {
	if route.Scheme.IsHTTP() {
		alias := strings.ToLower(route.Alias) // as paths are matched
		if owner = c.hosts[alias]; owner == "" {
			c.hosts[alias] = claimant
		}
		return fmt.Sprintf("the host %q", route.Alias), owner
	}
	port := config.Port{Number: cmp.Or(route.ListenPort, httpsPort), UDP: route.Scheme == config.UDP}
	for _, other := range c.ports[port] {
		if clash(route, other.route) {
			return "port " + port.String(), other.owner
		}
	}
	c.ports[port] = append(c.ports[port], portClaim{route, claimant})
	return "", ""
}

// clash reports whether two routes of one port number cannot both be served.
func clash(a, b *config.Route) bool {
	if a.Bind != b.Bind {
		everywhere := func(r *config.Route) bool { return !r.Bind.IsValid() || r.Bind.IsUnspecified() }
		return everywhere(a) || everywhere(b)
	}
	return len(a.ServerNames)+len(b.ServerNames) == 0 ||
		slices.ContainsFunc(a.ServerNames, func(name string) bool { return slices.Contains(b.ServerNames, name) })
}
