package docker

import (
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
	"sync/atomic"

	"github.com/docker/docker/api/types/container"
	"github.com/docker/docker/client"

	"dormouse/config"
	"dormouse/provider"
	"dormouse/provider/internal/dockerapi"
	"dormouse/provider/internal/shortage"
)

// vantage knows where this process stands relative to the engine: on its host,
// in one of its containers, or on another machine.
type vantage struct {
	known atomic.Pointer[view]
}

// view decides which of a container's addresses can be dialled from here.
type view struct {
	// engineHost leads to the ports that the engine publishes.
	engineHost string
	// remote is set when the engine's networks are on another machine, where
	// an address that looks like one of ours is not.
	remote  bool
	subnets []netip.Prefix

	// self is the container that we run in, if any. It joins networks unless it has the host's.
	self      string
	joins     bool
	ownMounts []container.MountPoint
	// adrift is set for a Swarm task whose networks have no gateway. The engine lends it
	// one, which it takes away, with every connection through it, when we join a network that has.
	adrift bool
}

func (v *vantage) view(ctx context.Context, api *client.Client) (view, error) {
	known := v.known.Load()
	if known == nil {
		located, err := locate(ctx, api)
		if err != nil {
			return view{}, err
		}
		known = &located
		v.known.Store(known)
	}
	current := *known
	if !current.remote {
		subnets, err := dockerapi.LocalSubnets() // they come and go with the engine's networks
		if err != nil {
			return view{}, err
		}
		current.subnets = subnets
	}
	return current, nil
}

func locate(ctx context.Context, api *client.Client) (view, error) {
	const loopback = "127.0.0.1"
	id, err := ownContainerID()
	if err != nil {
		return view{}, err
	}
	if id != "" {
		self, err := api.ContainerInspect(ctx, id)
		if err = dockerapi.Classify(err); err == nil {
			joins := self.HostConfig != nil && !self.HostConfig.NetworkMode.IsHost()
			adrift := joins && self.Config != nil && self.Config.Labels[config.TaskLabel] != "" && gateway(self, "") == ""
			return view{engineHost: gateway(self, loopback), self: id, joins: joins, ownMounts: self.Mounts, adrift: adrift}, nil
		} else if !errors.Is(err, provider.ErrNotFound) {
			return view{}, err
		}
	}
	if u, err := url.Parse(api.DaemonHost()); err == nil && u.Scheme != "unix" && u.Hostname() != "localhost" {
		if ip, err := netip.ParseAddr(u.Hostname()); err != nil || !ip.IsLoopback() {
			return view{engineHost: u.Hostname(), remote: true}, nil
		}
	}
	return view{engineHost: loopback}, nil
}

// ownContainerID reads it off the file that the engine mounts as /etc/hostname.
func ownContainerID() (string, error) {
	mounts, err := os.ReadFile("/proc/self/mountinfo")
	if shortage.Is(err) { // otherwise there is no such file, as outside Linux
		return "", fmt.Errorf("%w: %w", provider.ErrUnavailable, err)
	}
	if match := regexp.MustCompile(`/([0-9a-f]{64})/(?:userdata/)?hostname /etc/hostname `).FindSubmatch(mounts); match != nil {
		return string(match[1]), nil
	}
	return "", nil
}

func gateway(self container.InspectResponse, otherwise string) string {
	if self.NetworkSettings != nil {
		for _, name := range slices.Sorted(maps.Keys(self.NetworkSettings.Networks)) {
			if n := self.NetworkSettings.Networks[name]; n != nil && n.Gateway != "" {
				return n.Gateway
			}
		}
	}
	return otherwise
}

func (v view) networks(raw container.InspectResponse) []provider.Network {
	if raw.HostConfig.NetworkMode.IsHost() {
		return []provider.Network{{Names: []string{"host"}, Host: v.engineHost, Reachable: true}}
	}
	var networks []provider.Network
	for _, name := range slices.Sorted(maps.Keys(raw.NetworkSettings.Networks)) {
		n := provider.Network{Names: []string{name}}
		if short, ok := strings.CutPrefix(name, raw.Config.Labels["com.docker.compose.project"]+"_"); ok {
			n.Names = append(n.Names, short)
		}
		if endpoint := raw.NetworkSettings.Networks[name]; endpoint != nil {
			if n.Host = endpoint.IPAddress; n.Host == "" {
				n.Host = endpoint.GlobalIPv6Address
			}
		}
		if ip, err := netip.ParseAddr(n.Host); err == nil {
			n.Reachable = slices.ContainsFunc(v.subnets, func(subnet netip.Prefix) bool { return subnet.Contains(ip) })
		}
		networks = append(networks, n)
	}
	return networks
}

func (v view) published(raw container.InspectResponse) []provider.Publication {
	var published []provider.Publication
	ports := raw.NetworkSettings.Ports
	if !raw.State.Running {
		ports = raw.HostConfig.PortBindings // those that it will have
	}
	for _, name := range slices.Sorted(maps.Keys(ports)) {
		port, ok := parsePort(name)
		if !ok {
			continue
		}
		for _, binding := range ports[name] {
			p := provider.Publication{Port: port, Host: v.engineHost, HostPort: portNumber(binding.HostPort)}
			if ip, err := netip.ParseAddr(binding.HostIP); err == nil && !ip.IsUnspecified() {
				if ip.IsLoopback() && v.engineHost != "127.0.0.1" {
					continue // the engine's loopback is not ours
				}
				p.Host = binding.HostIP
			}
			published = append(published, p)
		}
	}
	return published
}

// visiblePID returns the container's PID only if it means that process here too.
func visiblePID(raw container.InspectResponse) int {
	if raw.State.Pid == 0 {
		return 0
	}
	cgroups, err := os.ReadFile(fmt.Sprintf("/proc/%d/cgroup", raw.State.Pid))
	if err != nil || !strings.Contains(string(cgroups), raw.ID) {
		return 0
	}
	return raw.State.Pid
}
