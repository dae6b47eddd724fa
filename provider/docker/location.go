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
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/docker/docker/api/types/container"
	"github.com/docker/docker/client"
	"github.com/docker/go-connections/nat"
	"golang.org/x/sys/unix"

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

// published lists a container's published ports, with the host address at which this process can dial each. It leaves out
// those on a loopback address that this process cannot reach. For a stopped container, it lists the configured ports.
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
			hostPort, _ := nat.ParsePort(binding.HostPort)                                        // 0 if the engine has yet to choose it
			p := provider.Publication{Port: port, Host: l.engineHost, HostPort: uint16(hostPort)} //nolint:gosec // a port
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

// hostPath returns the path on the engine's host that corresponds to a path of this process. It fails
// if the engine is remote, or if dormouse runs in a container and the path is on none of its mounts.
func (l location) hostPath(local string) (string, error) {
	if l.remote {
		return "", fmt.Errorf("the engine at %s cannot mount our directories; run dormouse on its machine", l.engineHost)
	}
	path, ok := l.mapThroughMounts(local, func(m container.MountPoint) (from, to string) { return m.Destination, m.Source })
	if !ok {
		return "", fmt.Errorf("%s exists only inside dormouse's container; put the data directory on a volume", local)
	}
	return path, nil
}

// mounts lists a container's mounts, each with the path at which this process can read it, if there is one.
func (l location) mounts(raw container.InspectResponse) []provider.Mount {
	var mounts []provider.Mount
	for _, m := range raw.Mounts {
		local, ok := l.mapThroughMounts(m.Source, func(m container.MountPoint) (from, to string) { return m.Source, m.Destination })
		if !ok || l.remote || unix.Access(local, unix.R_OK) != nil {
			local = ""
		}
		mounts = append(mounts, provider.Mount{Target: m.Destination, Local: local})
	}
	return mounts
}

// mapThroughMounts maps a path between the engine's host and dormouse's own container, through the
// most specific mount that contains it. ends chooses the direction, and ok is false if no mount
// contains the path. Outside a container, the path is returned unchanged.
func (l location) mapThroughMounts(path string, ends func(container.MountPoint) (from, to string)) (result string, ok bool) {
	if l.ownID == "" {
		return path, true
	}
	longest := 0
	for _, m := range l.ownMounts {
		from, to := ends(m)
		if rest, err := filepath.Rel(from, path); err == nil && filepath.IsLocal(rest) && to != "" && len(from) > longest {
			result, ok, longest = filepath.Join(to, rest), true, len(from)
		}
	}
	return result, ok
}
