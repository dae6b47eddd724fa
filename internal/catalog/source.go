package catalog

import (
	"context"
	"errors"
	"slices"
	"time"

	"dormouse/config"
	"dormouse/internal/cluster"
	"dormouse/internal/engine"
	"dormouse/provider"
	"dormouse/proxy"
	"dormouse/watcher"
)

// drainTimeout is how long the clients of a process get to finish before a reload stops it.
const drainTimeout = 30 * time.Second

// source is an engine, with what the catalog knows about it.
type source struct {
	*engine.Engine
	// rank is the engine's position in the list of engines. The lower rank wins a conflict.
	rank int
	// shared is nil unless other nodes may reach the engine too.
	shared *cluster.SharedEngine

	// The catalog's lock guards the fields below.
	settings *config.Server
	role     cluster.Role
	entries  map[string]*entry // by container id; nil until the engine has been listed once
	err      error             // why the engine is unreachable; nil while it is connected
}

// storeLocked adds an entry for a container, or updates the entry that it has.
func (src *source) storeLocked(container provider.Container) {
	if e := src.entries[container.ID]; e != nil {
		e.update(container)
	} else {
		src.entries[container.ID] = newEntry(src, container)
	}
}

// configureLocked switches to reloaded settings, calls redeclareLocked if the engine's services are in the server file,
// and reads each container's service settings again. The caller closes applied once the new routes are in force.
func (src *source) configureLocked(settings *config.Server, applied <-chan struct{}) {
	previous := src.settings
	src.settings = settings
	if src.Redeclare != nil {
		src.redeclareLocked(previous, applied)
	}
	for _, e := range src.entries {
		e.readSettings(e.container)
	}
}

// redeclareLocked gives the engine the services of the reloaded server file. Before the engine stops one,
// it waits for applied, and then up to drainTimeout for the service's clients. If the engine has been
// listed, entries are renamed, removed and added to match at once, since waiting for the engine's events
// would leave a moment in which an alias has lost its old service and lacks its new one.
func (src *source) redeclareLocked(previous *config.Server, applied <-chan struct{}) {
	watched := map[string]*watcher.Service{}
	for id, e := range src.entries {
		watched[id] = e.watched
	}
	renamed := src.Redeclare(src.settings, func(id string) {
		<-applied
		if service := watched[id]; service != nil {
			ctx, cancel := context.WithTimeout(context.Background(), drainTimeout)
			defer cancel()
			_ = service.Drain(ctx) // connections that outlast the timeout are cut off
		}
	})
	if src.entries == nil { // the engine has not been listed yet
		return
	}
	for from, to := range renamed {
		src.renameLocked(from, to)
	}
	declared := src.DeclaredContainers(src.settings)
	for _, old := range src.DeclaredContainers(previous) {
		if !slices.ContainsFunc(declared, func(c provider.Container) bool { return c.ID == old.ID }) {
			delete(src.entries, old.ID)
		}
	}
	for _, c := range declared {
		if src.entries[c.ID] == nil {
			src.storeLocked(c)
			src.entries[c.ID].stale = true // c is a placeholder, so the watcher has to inspect the container
		}
	}
}

// renameLocked makes to both the id and the name of the entry whose id is from, if there is one. The
// entry keeps its service in the watcher, and so its leases and its idle clock.
func (src *source) renameLocked(from, to string) {
	e := src.entries[from]
	if e == nil {
		return
	}
	delete(src.entries, from)
	src.entries[to] = e
	e.container.ID, e.container.Name = to, to
	if e.watched != nil {
		e.watched.SetID(to)
	}
}

var errStandby = errors.New("another node of the cluster wakes it and puts it to sleep")

// followRoles arranges for a new plan whenever this node becomes, or ceases to be, the owner of a shared engine.
func (c *Catalog) followRoles() {
	for _, src := range c.sources {
		if src.shared != nil {
			src.shared.OnRole(func(role cluster.Role) { c.update(func() { src.role = role }) })
		}
	}
}

// owner returns what the proxy asks to find the node that owns the engine's services, or nil if the engine is not shared.
func (src *source) owner() proxy.Owner {
	if src.shared == nil {
		return nil
	}
	return src.shared
}

// restrictToRoleLocked changes spec so that only the owner of a shared engine, which sees every
// lease, puts the service to sleep. A node that knows another to be the owner does not wake it either.
func (src *source) restrictToRoleLocked(spec *watcher.Spec) {
	switch {
	case src.shared == nil:
	case src.role == cluster.Standby:
		// The obstacle prevents sleep. The idle timeout stays, since the proxy ends idle UDP flows by it.
		spec.Obstacle = errStandby
		spec.Sleep.Group, spec.Sleep.Hours = "", config.Hours{}
	case src.role == cluster.OwnerUnknown:
		spec.Sleep.Disable()
		spec.Sleep.StopAfter = 0 // a paused container is not stopped either
	}
}
