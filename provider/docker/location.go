package docker

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"net/url"
	"os"
	"regexp"
	"slices"
	"strings"

	"github.com/docker/docker/api/types/container"
	"github.com/docker/docker/client"

	"dormouse/config"
	"dormouse/provider"
	"dormouse/provider/internal/dockerapi"
	"dormouse/provider/internal/shortage"
)

// location describes where this process runs relative to the engine: on its host, in one of its containers, or on
// another machine. That decides which of a container's addresses and paths can be used from here.
type location struct {
	// engineHost is the address at which the ports that the engine publishes are reachable.
	engineHost string
	// remote is set if the engine is on another machine, so that its containers'
	// addresses are unreachable even if they seem to be in a local subnet.
	remote bool
	// subnets are those of this process's network interfaces. There are none if remote is set.
	subnets []netip.Prefix

	// ownID is the id of the container that this process runs in, if any, and ownMounts are its mounts.
	ownID     string
	ownMounts []container.MountPoint
	// joinsNetworks is set if that container has to join a network to reach it, since it does not use the host's.
	joinsNetworks bool
	// borrowsGateway is set for a Swarm task whose networks have no gateway. The
	// engine gives it a temporary one, which it removes, with every connection through
	// it, when the task joins a network that has a gateway.
	borrowsGateway bool
}

// location returns where this process runs. It asks the engine only once, but lists the local subnets each time.
func (p *Provider) location(ctx context.Context) (location, error) {
	known := p.knownLocation.Load()
	if known == nil {
		located, err := detectLocation(ctx, p.api())
		if err != nil {
			return location{}, err
		}
		known = &located
		p.knownLocation.Store(known)
	}
	current := *known
	var err error
	if !current.remote {
		current.subnets, err = dockerapi.LocalSubnets() // they come and go with the engine's networks
	}
	return current, err
}

// detectLocation finds out whether this process runs in one of the engine's
// containers, on its host, or on another machine.
func detectLocation(ctx context.Context, api *client.Client) (location, error) {
	const loopback = "127.0.0.1"
	id, err := ownContainerID()
	if err != nil {
		return location{}, err
	}
	if id != "" {
		self, err := api.ContainerInspect(ctx, id)
		if err = dockerapi.Classify(err); err == nil {
			joins := self.HostConfig != nil && !self.HostConfig.NetworkMode.IsHost()
			borrowsGateway := joins && self.Config != nil && self.Config.Labels[config.TaskLabel] != "" && firstGateway(self) == ""
			return location{
				engineHost: cmp.Or(firstGateway(self), loopback), ownID: id, ownMounts: self.Mounts,
				joinsNetworks: joins, borrowsGateway: borrowsGateway,
			}, nil
		} else if !errors.Is(err, provider.ErrNotFound) {
			return location{}, err
		}
	}
	if u, err := url.Parse(api.DaemonHost()); err == nil && u.Scheme != "unix" && u.Hostname() != "localhost" {
		if ip, err := netip.ParseAddr(u.Hostname()); err != nil || !ip.IsLoopback() {
			return location{engineHost: u.Hostname(), remote: true}, nil
		}
	}
	return location{engineHost: loopback}, nil
}

// ownContainerID returns the id of the container that this process runs in, or "" if there is
// none. The id is in the path of the file that the engine mounts as /etc/hostname.
func ownContainerID() (string, error) {
	mounts, err := os.ReadFile("/proc/self/mountinfo")
	if shortage.Is(err) { // any other error means that there is no such file, as outside Linux
		return "", fmt.Errorf("%w: %w", provider.ErrUnavailable, err)
	}
	if match := regexp.MustCompile(`/([0-9a-f]{64})/(?:userdata/)?hostname /etc/hostname `).FindSubmatch(mounts); match != nil {
		return string(match[1]), nil
	}
	return "", nil
}

// firstGateway returns the gateway of the first of a container's networks, by name, that has one. It returns "" if none has.
func firstGateway(self container.InspectResponse) string {
	if self.NetworkSettings != nil {
		for _, name := range slices.Sorted(maps.Keys(self.NetworkSettings.Networks)) {
			if n := self.NetworkSettings.Networks[name]; n != nil && n.Gateway != "" {
				return n.Gateway
			}
		}
	}
	return ""
}

// networks lists a container's networks, with its address on each and whether this process can dial that address.
func (l location) networks(raw container.InspectResponse) []provider.Network {
	if raw.HostConfig.NetworkMode.IsHost() {
		return []provider.Network{{Names: []string{"host"}, Host: l.engineHost, Reachable: true}}
	}
	var networks []provider.Network
	for _, name := range slices.Sorted(maps.Keys(raw.NetworkSettings.Networks)) {
		n := provider.Network{Names: dockerapi.NetworkNames(name, raw.Config.Labels["com.docker.compose.project"])}
		if endpoint := raw.NetworkSettings.Networks[name]; endpoint != nil {
			n.Host = cmp.Or(endpoint.IPAddress, endpoint.GlobalIPv6Address)
		}
		if ip, err := netip.ParseAddr(n.Host); err == nil {
			n.Reachable = slices.ContainsFunc(l.subnets, func(subnet netip.Prefix) bool { return subnet.Contains(ip) })
		}
		networks = append(networks, n)
	}
	return networks
}

// published lists a container's published ports, with the host address at which this process can dial each.
func (l location) published(raw container.InspectResponse) []provider.Publication {
	var published []provider.Publication
	ports := raw.NetworkSettings.Ports
	if !raw.State.Running {
		ports = raw.HostConfig.PortBindings // the ports that it will have once it runs
	}
	for _, name := range slices.Sorted(maps.Keys(ports)) {
		port, ok := parsePort(name)
		if !ok {
			continue
		}
		for _, binding := range ports[name] {
			p := provider.Publication{Port: port, Host: l.engineHost, HostPort: portNumber(binding.HostPort)}
			if ip, err := netip.ParseAddr(binding.HostIP); err == nil && !ip.IsUnspecified() {
				if ip.IsLoopback() && l.engineHost != "127.0.0.1" {
					continue // this process cannot reach the loopback interface of the engine's host
				}
				p.Host = binding.HostIP
			}
			published = append(published, p)
		}
	}
	return published
}

// visiblePID returns the PID of the container's main process if it denotes the same process here, and otherwise 0.
func visiblePID(raw container.InspectResponse) int {
	cgroups, err := os.ReadFile(fmt.Sprintf("/proc/%d/cgroup", raw.State.Pid))
	if err != nil || !strings.Contains(string(cgroups), raw.ID) {
		return 0
	}
	return raw.State.Pid
}
