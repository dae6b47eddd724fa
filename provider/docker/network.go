package docker

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"sync"

	"github.com/docker/docker/api/types/container"
	"github.com/docker/docker/api/types/network"

	"dormouse/provider"
	"dormouse/provider/internal/dockerapi"
)

// Tenants' containers share one network on which they cannot talk to each other. A network
// for each would seem safer, but the engine briefly lifts the firewall rules between
// networks whenever it creates one, and a pool would create them all day.
//
// A network for each container is still needed when dormouse itself runs on a bridge network: as
// just another container on the shared network, it could not talk to them either.
const (
	sharedPrefix = "dormouse-tenants-"
	// sharedBits is the prefix length of the shared network. It gives as many addresses as a Linux bridge has ports.
	sharedBits = 22

	// ownPrefix begins the name of a container's own network, and makes it sort last.
	// The engine takes a container's default route from its first network by name, and
	// dormouse's must not change when it joins such a network.
	ownPrefix = "zz-"
	// ownBits is the prefix length of a container's own network. It leaves room for the gateway, the
	// container and dormouse. The engine's own address pools would run out after some thirty networks.
	ownBits = 29

	// subnetAttempts limits how many random subnets are tried for one network.
	subnetAttempts = 20
)

// sharedNetwork keeps the shared network from being removed while a container is being created on it.
type sharedNetwork struct {
	sync.Mutex
	creating int // containers that are being created
}

// prepareIsolatedNetwork returns the name of a network for b on which other tenants cannot reach it,
// and creates that network if need be. That is the installation's shared network or, if dormouse has
// to join networks to reach them, one for b alone, which it joins. It fails if loc.borrowsGateway is
// set. After a success, the caller must call done once it has created the container, or failed to.
func (p *Provider) prepareIsolatedNetwork(ctx context.Context, loc location, b provider.Blueprint) (name string, done func(), err error) {
	installation := b.Labels[provider.InstallationLabel]
	options := network.CreateOptions{Driver: "bridge", Labels: map[string]string{provider.InstallationLabel: installation}}
	if loc.borrowsGateway {
		return "", nil, errors.New("joining a tenant's network would cut dormouse's own connections; " +
			`add a network to its Swarm service, made with "docker network create --driver bridge --scope swarm"`)
	}
	if loc.joinsNetworks {
		if err = p.createNetwork(ctx, loc, ownPrefix+b.Name, ownBits, options); err == nil {
			err = p.Rejoin(ctx, b.Name)
		}
		return ownPrefix + b.Name, func() {}, err
	}

	name = sharedPrefix + installation
	p.shared.Lock()
	defer p.shared.Unlock()
	if _, err = p.api().NetworkInspect(ctx, name, network.InspectOptions{}); isNotFound(err) {
		options.Options = map[string]string{"com.docker.network.bridge.enable_icc": "false"}
		err = p.createNetwork(ctx, loc, name, sharedBits, options)
	} else {
		err = dockerapi.Classify(err)
	}
	if err != nil {
		return "", nil, err
	}
	p.shared.creating++
	return name, func() {
		p.shared.Lock()
		defer p.shared.Unlock()
		p.shared.creating--
	}, nil
}

// createNetwork creates a network on a random free subnet of the tenants' range, with a prefix of length bits. If
// the range is smaller than that, it uses all of it. It gives up after subnetAttempts subnets that are in use.
func (p *Provider) createNetwork(ctx context.Context, loc location, name string, bits int, options network.CreateOptions) error {
	err := errors.New("every address that was tried is in use here")
	for range subnetAttempts {
		subnet := randomSubnet(p.subnets, max(bits, p.subnets.Bits()))
		if slices.ContainsFunc(loc.subnets, subnet.Overlaps) {
			continue
		}
		options.IPAM = &network.IPAM{Config: []network.IPAMConfig{{Subnet: subnet.String()}}}
		if _, err = p.api().NetworkCreate(ctx, name, options); err == nil {
			return nil
		} else if !strings.Contains(err.Error(), "overlap") {
			return fmt.Errorf("create a network for tenants: %w", dockerapi.Classify(err))
		}
	}
	return fmt.Errorf("find room for a network in %s: %w; set docker.tenant_subnets to a free range", p.subnets, err)
}

// randomSubnet returns a random IPv4 subnet of within whose prefix has the length bits.
func randomSubnet(within netip.Prefix, bits int) netip.Prefix {
	address := within.Addr().As4()
	offset := rand.Uint32N(1<<(bits-within.Bits())) << (32 - bits) //nolint:gosec // no secret
	binary.BigEndian.PutUint32(address[:], binary.BigEndian.Uint32(address[:])+offset)
	return netip.PrefixFrom(netip.AddrFrom4(address), bits)
}

// Rejoin implements [provider.Factory]. If dormouse runs in a container, it connects that container to the named
// container's own network, if there is one. It does nothing if dormouse is outside a container or uses the host's network.
func (p *Provider) Rejoin(ctx context.Context, name string) error {
	loc, err := p.location(ctx)
	if err != nil || !loc.joinsNetworks {
		return err
	}
	n, err := p.api().NetworkInspect(ctx, ownPrefix+name, network.InspectOptions{})
	if _, joined := n.Containers[loc.ownID]; err == nil && !joined {
		err = p.api().NetworkConnect(ctx, n.ID, loc.ownID, nil)
	}
	return ignoreNotFound(err) // the container may have no network of its own
}

// removeOwnNetwork disconnects all members from the named container's own network and removes it, if it exists.
func (p *Provider) removeOwnNetwork(ctx context.Context, name string) error {
	n, err := p.api().NetworkInspect(ctx, ownPrefix+name, network.InspectOptions{})
	for member := range n.Containers { // dormouse's container, or an earlier one
		if err == nil {
			err = p.api().NetworkDisconnect(ctx, n.ID, member, true)
		}
	}
	if err == nil {
		err = p.api().NetworkRemove(ctx, n.ID)
	}
	return ignoreNotFound(err)
}

// removeSharedNetworkIfUnused removes the shared network if the installation has no container left, and none is
// being created. The engine would also remove it while stopped containers use it, and they then could not start.
func (p *Provider) removeSharedNetworkIfUnused(ctx context.Context, installation string) error {
	p.shared.Lock()
	defer p.shared.Unlock()
	left, err := p.api().ContainerList(ctx, container.ListOptions{All: true, Limit: 1, Filters: installationFilter(installation)})
	if err == nil && len(left)+p.shared.creating == 0 {
		err = p.api().NetworkRemove(ctx, sharedPrefix+installation)
		// Docker can miscount a network's endpoints, and then keeps it. It is reused later, so that is no failure.
		if err != nil && strings.Contains(err.Error(), "has active endpoints") {
			return nil
		}
	}
	return ignoreNotFound(err)
}

// isNotFound reports whether err is the engine's response for an object that does not exist.
func isNotFound(err error) bool { return errors.Is(dockerapi.Classify(err), provider.ErrNotFound) }

// ignoreNotFound returns nil if err says that the object does not exist, and otherwise the classified err.
func ignoreNotFound(err error) error {
	if isNotFound(err) {
		return nil
	}
	return dockerapi.Classify(err)
}
