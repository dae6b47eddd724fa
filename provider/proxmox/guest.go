package proxmox

import (
	"cmp"
	"slices"
	"time"

	"dormouse/config"
	"dormouse/internal/syncx"
	"dormouse/provider"
)

// guest is the provider's record of a declared guest. The provider's mu guards all fields but vmid and refreshing.
type guest struct {
	name string
	vmid int
	// refreshing is held from a request for the guest's status until the response is
	// recorded, so that an older response never replaces a newer one.
	refreshing syncx.Semaphore

	declared config.Guest
	// node is the name of the guest's node. It is empty until Proxmox has listed the guest.
	node       string
	state      provider.State
	run        run
	checkpoint checkpoint
	// cpu is an estimate of the CPU time that the guest has used.
	cpu time.Duration
}

// run describes the time from a guest's start to its stop, including any suspension.
type run struct {
	// started is computed only once: derived from whole seconds of uptime, it would differ each time.
	started time.Time
	// pid is the PID of the guest's init on its node, or 0 until that is known.
	pid    int
	uptime int64
	host   string
}

// status is a guest's state as its own node reports it. Unlike the cluster's list, it is never stale.
type status struct {
	Status string
	// PID and Uptime are 0 for a moment as the guest comes up or goes down.
	PID    int
	Uptime int64
	Mem    int64
}

func (s status) running() bool { return s.Status == "running" }

// recordStatusLocked updates the guest from a status, and reports whether its state or its run has changed. A guest that does
// not run but has a checkpoint is Paused. The checkpoint is dropped if somebody else has started or moved the suspended guest.
func (g *guest) recordStatusLocked(s status) (changed bool) {
	state, started := g.state, g.run.started
	if g.checkpoint.dumped && (s.running() || g.checkpoint.node != g.node) {
		g.dropCheckpointLocked() // somebody else has started or moved the guest
	}
	switch {
	case s.running():
		replaced := s.PID != 0 && g.run.pid != 0 && (s.PID != g.run.pid || s.Uptime < g.run.uptime)
		if g.state == provider.Stopped || replaced {
			g.run = run{started: time.Now().Add(-time.Duration(s.Uptime) * time.Second)}
		}
		g.state = provider.Running
		if s.PID != 0 {
			g.run.pid, g.run.uptime = s.PID, s.Uptime
		}
	case g.checkpoint.node != "":
		g.state, g.run.pid = provider.Paused, 0 // it resumes with another PID
	default:
		g.state = provider.Stopped
	}
	return g.state != state || !g.run.started.Equal(started)
}

// needsAddressLocked reports whether the guest has a route for which the provider has to find its address.
func (g *guest) needsAddressLocked() bool {
	return g.declared.Host == "" && slices.ContainsFunc(g.declared.Routes, func(r config.Route) bool { return r.Host == "" })
}

// lacksAddressLocked reports whether the guest is running and needs an address that is not known yet.
func (g *guest) lacksAddressLocked() bool {
	return g.state == provider.Running && g.needsAddressLocked() && g.run.host == ""
}

// containerLocked describes the guest as a container.
func (g *guest) containerLocked() provider.Container {
	c := provider.Container{ID: g.name, Name: g.name, State: g.state, Started: g.run.started, ExitCode: -1}
	if host := cmp.Or(g.declared.Host, g.run.host); host != "" && g.state != provider.Stopped {
		c.Networks = []provider.Network{{Host: host, Reachable: true}}
	}
	return c
}
