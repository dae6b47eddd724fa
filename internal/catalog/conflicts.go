package catalog

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"dormouse/config"
	"dormouse/internal/engine"
	"dormouse/provider"
)

// httpsPort is the port assumed for a route that is chosen by its TLS server name and names no port.
const httpsPort = 443

// dropDuplicates keeps one container for each replica and for each container name, and returns the kept entries in the
// order in which they win conflicts. It marks a replica's duplicates in dependsOnState, and adds a configuration error
// for a name that an earlier engine has. Names must be unique across the engines, because commands, the API and the
// history know a service by its name alone.
func (p *plan) dropDuplicates(entries []*entry) []*entry {
	// While Compose recreates a container, there are two. The one that is up is kept,
	// or else the newer, because waking the other would run both on one volume.
	entries = slices.SortedFunc(slices.Values(entries), func(a, b *entry) int {
		return cmp.Or(cmp.Compare(a.source.rank, b.source.rank), cmp.Compare(stoppedLast(a), stoppedLast(b)),
			b.container.Created.Compare(a.container.Created), cmp.Compare(a.container.ID, b.container.ID))
	})
	byReplica, byName := map[engine.Replica]*entry{}, map[string]*entry{}
	entries = slices.DeleteFunc(entries, func(e *entry) bool {
		replica := e.replica()
		if kept := byReplica[replica]; kept != nil {
			p.dependsOnState[e], p.dependsOnState[kept] = true, true
			return true
		}
		if kept := byName[e.container.Name]; kept != nil {
			if kept.source != e.source && e.selected {
				p.addError(e, "the container's name", "a "+kept.source.Name+" service has the same name", "rename one of them", "the container is left alone")
			}
			return true
		}
		byName[e.container.Name] = e
		if replica.Number != "" {
			byReplica[replica] = e
		}
		return false
	})
	slices.SortFunc(entries, func(a, b *entry) int {
		return cmp.Or(cmp.Compare(a.source.rank, b.source.rank), cmp.Compare(a.container.Name, b.container.Name))
	})
	return entries
}

// stoppedLast is a sort key that puts stopped containers after those that are running or paused.
func stoppedLast(e *entry) int {
	if e.container.State == provider.Stopped {
		return 1
	}
	return 0
}

// reserveAddress reserves a route's host or port for the named service, or for a static route
// if service is empty. If another route has it, it adds a configuration error and returns false.
func (p *plan) reserveAddress(route *config.Route, service string) bool {
	address, takenBy := p.addresses.reserve(route, cmp.Or(service, "the static route "+route.Alias))
	if takenBy != "" {
		p.faults = append(p.faults, config.Fault{
			Severity: config.Error, Service: service, Place: route.Place, Problem: fmt.Sprintf("%s is claimed by %s too", address, takenBy),
			Fix: "give one of them another", Effect: "route " + route.Alias + " is disabled",
		})
	}
	return takenBy == ""
}

// addressTable records which service or static route uses each host and each port.
type addressTable struct {
	hosts map[string]string
	ports map[config.Port][]portUse
}

type portUse struct {
	route *config.Route
	user  string
}

func newAddressTable() addressTable {
	return addressTable{hosts: map[string]string{}, ports: map[config.Port][]portUse{}}
}

// reserve records that user has the route's host or port. If that is taken already, it
// records nothing, and returns a description of the address and the user who has it.
func (t addressTable) reserve(route *config.Route, user string) (address, takenBy string) {
	if route.Scheme.IsHTTP() {
		alias := strings.ToLower(route.Alias) // the proxy matches paths in any letter case too
		if takenBy = t.hosts[alias]; takenBy == "" {
			t.hosts[alias] = user
		}
		return fmt.Sprintf("the host %q", route.Alias), takenBy
	}
	port := config.Port{Number: cmp.Or(route.ListenPort, httpsPort), UDP: route.Scheme == config.UDP}
	for _, other := range t.ports[port] {
		if conflictOnPort(route, other.route) {
			return "port " + port.String(), other.user
		}
	}
	t.ports[port] = append(t.ports[port], portUse{route, user})
	return "", ""
}

// conflictOnPort reports whether two routes with the same port number cannot both be
// served, because neither their bind addresses nor their TLS server names tell them apart.
func conflictOnPort(a, b *config.Route) bool {
	if a.Bind != b.Bind {
		bindsAll := func(r *config.Route) bool { return !r.Bind.IsValid() || r.Bind.IsUnspecified() }
		return bindsAll(a) || bindsAll(b)
	}
	return len(a.ServerNames)+len(b.ServerNames) == 0 ||
		slices.ContainsFunc(a.ServerNames, func(name string) bool { return slices.Contains(b.ServerNames, name) })
}
