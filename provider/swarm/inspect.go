package swarm

import (
	"context"
	"errors"
	"net/netip"
	"slices"
	"strings"

	"github.com/docker/docker/api/types/network"
	"github.com/docker/docker/api/types/swarm"

	"dormouse/config"
	"dormouse/provider"
	"dormouse/provider/internal/dockerapi"
)

// List implements [provider.Provider].
func (p *Provider) List(ctx context.Context) ([]provider.Container, error) {
	p.networkNames.Clear() // or those that were removed would pile up
	services, err := p.api().ServiceList(ctx, swarm.ServiceListOptions{})
	if err != nil {
		return nil, classify(err)
	}
	tasks, err := p.tasks(ctx)
	if err != nil {
		return nil, err
	}
	containers := make([]provider.Container, len(services))
	for i, raw := range services {
		if containers[i], err = p.describe(ctx, service{raw, tasks[raw.ID]}); err != nil {
			return nil, err
		}
	}
	return containers, nil
}

// Inspect implements [provider.Runtime].
func (p *Provider) Inspect(ctx context.Context, id string) (provider.Container, error) {
	s, err := p.read(ctx, id)
	if err != nil {
		return provider.Container{}, err
	}
	return p.describe(ctx, s)
}

func (p *Provider) describe(ctx context.Context, s service) (provider.Container, error) {
	c := provider.Container{
		ID: s.ID, Name: s.Spec.Name, Labels: s.Spec.Labels, Created: s.CreatedAt, Exposed: s.exposed(),
		State: provider.Stopped, ExitCode: s.exitCode(), Obstacle: s.obstacle(),
	}
	if spec := s.Spec.TaskTemplate.ContainerSpec; spec != nil {
		c.StopTimeout, c.StopSignal = spec.StopGracePeriod, config.Signal(spec.StopSignal)
	}
	for _, attachment := range s.Spec.TaskTemplate.Networks {
		name, err := p.networkName(ctx, attachment.Target)
		if err != nil {
			return provider.Container{}, err
		}
		c.Networks = append(c.Networks, provider.Network{Names: s.namesOf(name)})
	}
	if serving := s.serving(); len(serving) > 0 {
		c.State, c.Started = provider.Running, serving[0].CreatedAt
		subnets, err := dockerapi.LocalSubnets()
		if err != nil {
			return provider.Container{}, err
		}
		for _, t := range serving {
			c.Replicas = append(c.Replicas, provider.Container{
				ID: t.ID, State: provider.Running, Exposed: c.Exposed, Networks: s.networksOf(t, subnets), Published: s.publicationsOf(t),
			})
		}
	}
	return c, nil
}

// exposed lists the ports that are published. The image's own are not known to a manager.
func (s *service) exposed() (ports []config.Port) {
	if s.Spec.EndpointSpec == nil {
		return nil
	}
	for _, published := range s.Spec.EndpointSpec.Ports {
		if port, ok := portOf(published); ok && !slices.Contains(ports, port) {
			ports = append(ports, port)
		}
	}
	return ports
}

func portOf(p swarm.PortConfig) (config.Port, bool) {
	port := config.Port{Number: uint16(p.TargetPort), UDP: p.Protocol == swarm.PortConfigProtocolUDP} //nolint:gosec // a port
	return port, p.Protocol != swarm.PortConfigProtocolSCTP
}

// exitCode is that of the last task to end unasked. Scaling down deletes the tasks, and their codes.
func (s *service) exitCode() int {
	for _, t := range slices.Backward(s.tasks) {
		if t.fell() && t.Status.ContainerStatus != nil && !s.scaledToZero() {
			return t.Status.ContainerStatus.ExitCode
		}
	}
	return -1
}

func (p *Provider) networkName(ctx context.Context, id string) (string, error) {
	if name, known := p.networkNames.Load(id); known {
		return name, nil
	}
	n, err := p.api().NetworkInspect(ctx, id, network.InspectOptions{Scope: "swarm"})
	if err = classify(err); errors.Is(err, provider.ErrNotFound) {
		return id, nil // which must not pass for the service being gone
	} else if err != nil {
		return "", err
	}
	p.networkNames.Store(id, n.Name)
	return n.Name, nil
}

// namesOf adds what the service's stack file calls a network.
func (s *service) namesOf(network string) []string {
	if short, ok := strings.CutPrefix(network, s.Spec.Labels[config.StackLabel]+"_"); ok {
		return []string{network, short}
	}
	return []string{network}
}

func (s *service) networksOf(t task, local []netip.Prefix) (networks []provider.Network) {
	for _, attachment := range t.NetworksAttachments {
		spec := attachment.Network.Spec
		n := provider.Network{Names: s.namesOf(spec.Name)}
		switch {
		case spec.Name == network.NetworkHost:
			n.Host, n.Reachable = t.nodeAddress(), true
		case spec.Ingress || len(attachment.Addresses) == 0:
			continue
		default:
			address, err := netip.ParsePrefix(attachment.Addresses[0])
			if err != nil {
				continue
			}
			// The very same subnet: overlays are cut from 10.0.0.0/8, and so are many hosts' wider networks.
			n.Host = address.Addr().String()
			n.Reachable = slices.ContainsFunc(local, func(own netip.Prefix) bool { return own.Masked() == address.Masked() })
		}
		networks = append(networks, n)
	}
	return networks
}

// publicationsOf puts the task's own ports before those of the routing mesh, which may lead to any task.
func (s *service) publicationsOf(t task) (published []provider.Publication) {
	mesh := slices.DeleteFunc(slices.Clone(s.Endpoint.Ports), func(p swarm.PortConfig) bool {
		return p.PublishMode == swarm.PortConfigPublishModeHost
	})
	for _, p := range slices.Concat(t.Status.PortStatus.Ports, mesh) {
		if port, ok := portOf(p); ok && t.nodeAddress() != "" {
			published = append(published, provider.Publication{Port: port, Host: t.nodeAddress(), HostPort: uint16(p.PublishedPort)}) //nolint:gosec // a port
		}
	}
	return published
}

// nodeAddress prefers what a manager advertises, since the leader may see itself as 0.0.0.0.
func (t task) nodeAddress() string {
	if manager := t.node.ManagerStatus; manager != nil {
		if address, err := netip.ParseAddrPort(manager.Addr); err == nil && !address.Addr().IsUnspecified() {
			return address.Addr().String()
		}
	}
	return t.node.Status.Addr
}
