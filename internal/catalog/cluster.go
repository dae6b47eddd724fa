package catalog

import (
	"errors"

	"dormouse/config"
	"dormouse/internal/cluster"
	"dormouse/proxy"
	"dormouse/watcher"
)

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
