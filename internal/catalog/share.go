package catalog

import (
	"errors"

	"dormouse/config"
	"dormouse/internal/cluster"
	"dormouse/proxy"
	"dormouse/watcher"
)

var errStandby = errors.New("another node of the cluster wakes it and puts it to sleep")

// followRoles plans afresh whenever this node becomes, or ceases to be, the owner of a shared engine.
func (c *Catalog) followRoles() {
	for _, src := range c.sources {
		if src.Share == nil {
			continue
		}
		src.Share.OnRole(func(role cluster.Role) {
			c.locked(func() {
				if src.role = role; !c.closed {
					c.apply()
				}
			})
		})
	}
}

func (e *Engine) owner() proxy.Owner {
	if e.Share == nil {
		return nil
	}
	return e.Share
}

// restrain leaves sleep to the one node that sees every lease.
func (e *Engine) restrain(spec *watcher.Spec) {
	switch {
	case e.Share == nil:
	case e.role == cluster.Standby:
		spec.Obstacle, spec.Sleep.Group, spec.Sleep.Hours = errStandby, "", config.Hours{}
	case e.role == cluster.OwnerUnknown:
		spec.Sleep.IdleTimeout, spec.Sleep.StopAfter, spec.Sleep.Group = 0, 0, ""
	}
}
