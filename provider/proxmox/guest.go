package proxmox

import (
	"cmp"
	"slices"
	"time"

	"dormouse/config"
	"dormouse/internal/syncx"
	"dormouse/provider"
)

// guest is what we know of a declared guest.
type guest struct {
	name string
	vmid int
	// asking is held from a question about the state until its answer is
	// recorded, so that an older answer never replaces a newer one.
	asking syncx.Semaphore

	declared config.Guest
	// node is empty while Proxmox has not shown us the guest.
	node       string
	state      provider.State
	run        run
	checkpoint checkpoint
	// cpu is an estimate of the processor time used.
	cpu time.Duration
}

// run lasts from a start to a stop, across any suspension.
type run struct {
	// started is worked out once: from whole seconds of uptime, it would differ each time.
	started time.Time
	// pid is that of init on the node, or 0 until it is known.
	pid    int
	uptime int64
	host   string
}

// status is a node's own account of a guest, which is never stale.
type status struct {
	Status string
	// PID and Uptime are 0 for a moment as the guest comes up or goes down.
	PID    int
	Uptime int64
	Mem    int64
}

func (s status) running() bool { return s.Status == "running" }

func newGuest(name string, vmid int) *guest {
	return &guest{name: name, vmid: vmid, asking: syncx.NewSemaphore(1), state: provider.Stopped}
}

// record takes in a status, and reports whether the state or the run has changed.
func (g *guest) record(s status) (changed bool) {
	state, started := g.state, g.run.started
	if g.checkpoint.resting && (s.running() || g.checkpoint.node != g.node) {
		g.dropCheckpoint() // somebody else has started or moved the guest
	}
	switch {
	case s.running():
		replaced := s.PID != 0 && g.run.pid != 0 && (s.PID != g.run.pid || s.Uptime < g.run.uptime)
		if g.state == provider.Stopped || replaced {
			g.run = run{started: time.Now().Add(-time.Duration(s.Uptime) * time.Second)}
		}
		if g.state = provider.Running; s.PID != 0 {
			g.run.pid, g.run.uptime = s.PID, s.Uptime
		}
	case g.checkpoint.node != "":
		g.state, g.run.pid = provider.Paused, 0 // it comes back as another process
	default:
		g.state = provider.Stopped
	}
	return g.state != state || !g.run.started.Equal(started)
}

// needsAddress reports whether a route relies on us to find the guest.
func (g *guest) needsAddress() bool {
	return g.declared.Host == "" && slices.ContainsFunc(g.declared.Routes, func(r config.Route) bool { return r.Host == "" })
}

func (g *guest) lacksAddress() bool {
	return g.state == provider.Running && g.needsAddress() && g.run.host == ""
}

func (g *guest) container() provider.Container {
	c := provider.Container{ID: g.name, Name: g.name, State: g.state, Started: g.run.started, ExitCode: -1}
	if host := cmp.Or(g.declared.Host, g.run.host); host != "" && g.state != provider.Stopped {
		c.Networks = []provider.Network{{Host: host, Reachable: true}}
	}
	return c
}
