package swarm

import (
	"context"
	"errors"
	"net/netip"
	"slices"

	"github.com/docker/docker/api/types/network"
	"github.com/docker/docker/api/types/swarm"

	"dormouse/config"
	"dormouse/provider"
	"dormouse/provider/internal/dockerapi"
)

// List implements [provider.Provider]. It returns each Swarm service as one container.
func (p *Provider) List(ctx context.Context) ([]provider.Container, error) {
	p.networkNames.Clear() // otherwise the names of removed networks would pile up
	services, err := p.api().ServiceList(ctx, swarm.ServiceListOptions{})
	if err != nil {
		return nil, classify(err)
	}
	tasks, err := p.listTasks(ctx)
	if err != nil {
		return nil, err
	}
	containers := make([]provider.Container, len(services))
	for i, raw := range services {
		if containers[i], err = p.toContainer(ctx, service{raw, tasks[raw.ID]}); err != nil {
			return nil, err
		}
	}
	return containers, nil
}

// Inspect implements [provider.Runtime].
func (p *Provider) Inspect(ctx context.Context, id string) (provider.Container, error) {
	s, err := p.readService(ctx, id)
	if err != nil {
		return provider.Container{}, err
	}
	return p.toContainer(ctx, s)
}

// toContainer describes a service as one container, whose replicas are its running tasks.
func (p *Provider) toContainer(ctx context.Context, s service) (provider.Container, error) {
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
		c.Networks = append(c.Networks, provider.Network{Names: dockerapi.NetworkNames(name, s.Spec.Labels[config.StackLabel])})
	}
	if serving := s.servingTasks(); len(serving) > 0 {
		c.State, c.Started = provider.Running, serving[0].CreatedAt
		subnets, err := dockerapi.LocalSubnets()
		if err != nil {
			return provider.Container{}, err
		}
		for _, t := range serving {
			c.Replicas = append(c.Replicas, provider.Container{
				ID: t.ID, State: provider.Running, Exposed: c.Exposed, Networks: s.taskNetworks(t, subnets), Published: s.taskPublications(t),
			})
		}
	}
	return c, nil
}

// exposed lists the target ports that the service publishes. A manager does not know which ports the image exposes.
func (s *service) exposed() (ports []config.Port) {
	if s.Spec.EndpointSpec == nil {
		return nil
	}
	for _, published := range s.Spec.EndpointSpec.Ports {
		if port, ok := targetPort(published); ok && !slices.Contains(ports, port) {
			ports = append(ports, port)
		}
	}
	return ports
}

// targetPort returns the container's side of a published port. It reports false for an SCTP port.
func targetPort(p swarm.PortConfig) (config.Port, bool) {
	port := config.Port{Number: uint16(p.TargetPort), UDP: p.Protocol == swarm.PortConfigProtocolUDP} //nolint:gosec // a port
	return port, p.Protocol != swarm.PortConfigProtocolSCTP
}

// exitCode returns the exit code of the last task that ended by itself, or -1 if there is none or the
// service is scaled to zero. Scaling down deletes the tasks, and their codes with them.
func (s *service) exitCode() int {
	for _, t := range slices.Backward(s.tasks) {
		if t.endedByItself() && t.Status.ContainerStatus != nil && !s.scaledToZero() {
			return t.Status.ContainerStatus.ExitCode
		}
	}
	return -1
}

// networkName returns the name of a network, which it caches. For a network that does not exist, it returns the id.
func (p *Provider) networkName(ctx context.Context, id string) (string, error) {
	if name, known := p.networkNames.Load(id); known {
		return name, nil
	}
	n, err := p.api().NetworkInspect(ctx, id, network.InspectOptions{Scope: "swarm"})
	if err = classify(err); errors.Is(err, provider.ErrNotFound) {
		return id, nil // ErrNotFound would be taken to mean that the service is gone
	} else if err != nil {
		return "", err
	}
	p.networkNames.Store(id, n.Name)
	return n.Name, nil
}

// taskNetworks lists a task's networks other than the ingress network, with its address on each. An
// overlay network is reachable if its subnet is among those in local.
func (s *service) taskNetworks(t task, local []netip.Prefix) (networks []provider.Network) {
	for _, attachment := range t.NetworksAttachments {
		spec := attachment.Network.Spec
		n := provider.Network{Names: dockerapi.NetworkNames(spec.Name, s.Spec.Labels[config.StackLabel])}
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
			// The subnet must be exactly the same: overlays are allocated from 10.0.0.0/8, and
			// so are many hosts' wider networks.
			n.Host = address.Addr().String()
			n.Reachable = slices.ContainsFunc(local, func(own netip.Prefix) bool { return own.Masked() == address.Masked() })
		}
		networks = append(networks, n)
	}
	return networks
}

// taskPublications lists the published ports that lead to a task. The task's own
// ports come before those of the routing mesh, which may lead to any task.
func (s *service) taskPublications(t task) (published []provider.Publication) {
	mesh := slices.DeleteFunc(slices.Clone(s.Endpoint.Ports), func(p swarm.PortConfig) bool {
		return p.PublishMode == swarm.PortConfigPublishModeHost
	})
	for _, p := range slices.Concat(t.Status.PortStatus.Ports, mesh) {
		if port, ok := targetPort(p); ok && t.nodeAddress() != "" {
			published = append(published, provider.Publication{Port: port, Host: t.nodeAddress(), HostPort: uint16(p.PublishedPort)}) //nolint:gosec // a port
		}
	}
	return published
}

// nodeAddress returns the IP address of the task's node. It prefers the address that
// a manager advertises, since the leader may report itself as 0.0.0.0.
func (t task) nodeAddress() string {
	if manager := t.node.ManagerStatus; manager != nil {
		if address, err := netip.ParseAddrPort(manager.Addr); err == nil && !address.Addr().IsUnspecified() {
			return address.Addr().String()
		}
	}
	return t.node.Status.Addr
}
