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
	// Started is when the container last started. It tells one run from the next.
	Started time.Time
	// ExitCode is that of the last run, or -1 if the engine cannot tell.
	ExitCode int
	// Healthy is the result of the engine's own last run of the Healthcheck.
	Healthy bool
	// PID is the id of the container's main process if dormouse can see that process, and otherwise 0.
	PID int
	// Assigned, if set, is where the app was told to listen. It is the address for every port.
	Assigned *Address

	// Networks are in order of preference.
	Networks  []Network
	Published []Publication
	Mounts    []Mount

	// Replicas is for an engine that runs several containers as one, and lists the running ones.
	// The addresses are then those of the replicas. There is at least one unless State is Stopped.
	Replicas []Container
	// Obstacle, if set, is why the engine can neither start nor stop the container.
	Obstacle error
}

// Continues reports whether c is still in the same run as at the earlier inspection before, with no restart
// between. Replicas may come and go within one run, so it is always true if both inspections have replicas.
func (c *Container) Continues(before *Container) bool {
	return c.Started.Equal(before.Started) || len(c.Replicas) > 0 && len(before.Replicas) > 0
}

// SafeSleep returns sleep, changed so that it cannot destroy the container. A
// container that the engine deletes when it stops is only ever paused.
func (c *Container) SafeSleep(sleep config.Sleep) config.Sleep {
	if c.AutoRemove {
		sleep.StopMethod, sleep.StopAfter = config.Pause, 0
	}
	return sleep
}

// Mount is a directory of a container whose files are stored outside it.
type Mount struct {
	// Target is the path inside the container.
	Target string
	// Local is the directory's path for dormouse, or empty if dormouse cannot access it.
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

// Network is a container's attachment to one network.
type Network struct {
	// Names lists the network's name, and then any short form of it.
	Names []string
	// Host is the container's address on the network. It is empty while the container is stopped.
	Host string
	// Reachable is set if dormouse can dial Host.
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
	// Relayed is set if a relay, such as the engine's for a published port, may accept a connection before the app listens.
	Relayed bool
}

// String returns the address as host:port.
func (a Address) String() string {
	if ip, err := netip.ParseAddr(a.Host); err == nil {
		return netip.AddrPortFrom(ip, a.Port).String()
	}
	return fmt.Sprintf("%s:%d", a.Host, a.Port)
}

// Address returns where to dial a port of a running container: on the named network, else on any
// network that dormouse is on, else at a published port. Assigned, if set, overrides all of these. For
// a container with replicas, it returns the address of the first.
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

// ownPort returns the container's own port for a port that a label names. GoDoxy's labels may name
// the host's side of a published port. Any other port is returned unchanged.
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
