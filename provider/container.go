package provider

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"dormouse/config"
)

// State is what a container is doing.
type State string

// The states. A container that has never been started is Stopped.
const (
	Stopped State = "stopped"
	Running State = "running"
	Paused  State = "paused"
)

// Container is what an engine knew about a container at one moment.
type Container struct {
	ID, Name string
	Labels   map[string]string
	Created  time.Time
	Exposed  []config.Port
	// Healthcheck is nil if the image has none.
	Healthcheck *Healthcheck
	// AutoRemove is set if the engine deletes the container when it stops.
	AutoRemove bool
	// StopTimeout is the time that the container asks for between its stop signal
	// and a kill. It is nil, and StopSignal is empty, if the container names none.
	StopTimeout *time.Duration
	StopSignal  config.Signal

	State State
	// Started tells one run of the container from the next.
	Started time.Time
	// ExitCode is that of the last run, or -1 if the engine cannot tell.
	ExitCode int
	// Healthy is the engine's own last verdict on the Healthcheck.
	Healthy bool
	// PID is the main process, if it is visible from this one, and else 0.
	PID int
	// Assigned, if set, is where the app was told to listen. It stands for every port.
	Assigned *Address

	// Networks are in order of preference.
	Networks  []Network
	Published []Publication
	Mounts    []Mount

	// Replicas, where the engine runs several containers as one, are those that
	// run now. They have the addresses, and there is one at least unless it is Stopped.
	Replicas []Container
	// Obstacle, if set, is why the engine can neither start nor stop it.
	Obstacle error
}

// Continues reports whether c is in the run that it was in before. Replicas
// come and go within one run.
func (c *Container) Continues(before *Container) bool {
	return c.Started.Equal(before.Started) || len(c.Replicas) > 0 && len(before.Replicas) > 0
}

// SafeSleep returns sleep without what would destroy the container: one that
// the engine deletes when it stops is only ever paused.
func (c *Container) SafeSleep(sleep config.Sleep) config.Sleep {
	if c.AutoRemove {
		sleep.StopMethod, sleep.StopAfter = config.Pause, 0
	}
	return sleep
}

// Mount is a directory of a container that lives outside it.
type Mount struct {
	Target string
	// Local is its path for this process, or empty if it is out of sight.
	Local string
}

// Healthcheck is a command that succeeds when the app is ready.
type Healthcheck struct {
	Command []string
	Timeout time.Duration
	// Retries failures in a row, Interval apart, make a running app unhealthy.
	Interval time.Duration
	Retries  int
}

// Network is a container's place on one network.
type Network struct {
	// Names holds the network's name, then any short form of it.
	Names []string
	// Host is empty while the container is stopped.
	Host      string
	Reachable bool
}

// Publication is a container's port that the engine relays from its host.
type Publication struct {
	Port config.Port
	Host string
	// HostPort is 0 until the engine has picked one.
	HostPort uint16
}

// Address is where an app can be dialled.
type Address struct {
	Host string
	Port uint16
	// Relayed is set where something else may accept a connection on the app's behalf.
	Relayed bool
}

func (a Address) String() string {
	if ip, err := netip.ParseAddr(a.Host); err == nil {
		return netip.AddrPortFrom(ip, a.Port).String()
	}
	return fmt.Sprintf("%s:%d", a.Host, a.Port)
}

// Address finds the way to a port of a running container: over the named
// network, else over any that this process is on, else by a published port.
func (c *Container) Address(network string, port config.Port) (Address, error) {
	if c.Assigned != nil {
		return *c.Assigned, nil
	}
	if len(c.Replicas) > 0 {
		return c.Replicas[0].Address(network, port)
	}
	port = c.ownPort(port)
	for _, n := range c.Networks {
		if n.Host != "" && slices.Contains(n.Names, network) {
			return Address{Host: n.Host, Port: port.Number}, nil
		}
	}
	for _, n := range c.Networks {
		if n.Reachable {
			return Address{Host: n.Host, Port: port.Number}, nil
		}
	}
	for _, p := range c.Published {
		if p.Port == port && p.HostPort != 0 {
			return Address{Host: p.Host, Port: p.HostPort, Relayed: true}, nil
		}
	}
	return Address{}, fmt.Errorf("no way to port %s; put dormouse on one of the container's networks, or publish the port", port)
}

// ownPort maps the host's side of a published port, which GoDoxy's labels may
// name, to the container's.
func (c *Container) ownPort(port config.Port) config.Port {
	if slices.Contains(c.Exposed, port) {
		return port
	}
	for _, p := range c.Published {
		if p.HostPort == port.Number && p.Port.UDP == port.UDP {
			return p.Port
		}
	}
	return port
}
