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

// Tenants' containers share one network on which they cannot talk to each other.
// A network each would seem tighter, but the engine lifts the wall between
// networks for a moment whenever it makes one, and a pool makes them all day.
//
// That has to do all the same when we are on a bridge network ourselves: as
// just another container, we could not talk to them either.
const (
	sharedPrefix = "dormouse-tenants-"
	// sharedBits gives as many addresses as a Linux bridge has ports.
	sharedBits = 22

	// ownPrefix sorts last. The engine takes a container's default route from
	// its first network by name, and ours must not move when we join one.
	ownPrefix = "zz-"
	// ownBits leaves room for the gateway, the container and us. The engine's
	// own pools would run out after some thirty networks.
	ownBits = 29

	subnetAttempts = 20
)

// sharing keeps the shared network from being removed under a container that is being made.
type sharing struct {
	sync.Mutex
	creating int
}

// isolate finds a network for b that keeps other tenants out. The caller calls
// done once it has made the container, or failed to.
func (p *Provider) isolate(ctx context.Context, view view, b provider.Blueprint) (name string, done func(), err error) {
	installation := b.Labels[provider.InstallationLabel]
	options := network.CreateOptions{Driver: "bridge", Labels: map[string]string{provider.InstallationLabel: installation}}
	if view.adrift {
		return "", nil, errors.New("joining a tenant's network would cut dormouse's own connections; " +
			`add a network to its Swarm service, made with "docker network create --driver bridge --scope swarm"`)
	}
	if view.joins {
		if err = p.createNetwork(ctx, view, ownPrefix+b.Name, ownBits, options); err == nil {
			err = p.Rejoin(ctx, b.Name)
		}
		return ownPrefix + b.Name, func() {}, err
	}

	name = sharedPrefix + installation
	p.shared.Lock()
	defer p.shared.Unlock()
	if _, err = p.api().NetworkInspect(ctx, name, network.InspectOptions{}); isNotFound(err) {
		options.Options = map[string]string{"com.docker.network.bridge.enable_icc": "false"}
		err = p.createNetwork(ctx, view, name, sharedBits, options)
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

func (p *Provider) createNetwork(ctx context.Context, view view, name string, bits int, options network.CreateOptions) error {
	err := errors.New("every address that was tried is in use here")
	for range subnetAttempts {
		subnet := randomSubnet(p.subnets, max(bits, p.subnets.Bits()))
		if slices.ContainsFunc(view.subnets, subnet.Overlaps) {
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

func randomSubnet(within netip.Prefix, bits int) netip.Prefix {
	address := within.Addr().As4()
	offset := rand.Uint32N(1<<(bits-within.Bits())) << (32 - bits) //nolint:gosec // no secret
	binary.BigEndian.PutUint32(address[:], binary.BigEndian.Uint32(address[:])+offset)
	return netip.PrefixFrom(netip.AddrFrom4(address), bits)
}

// Rejoin implements [provider.Factory]. On the engine's host every network is
// in reach; from a container, only those that it is on.
func (p *Provider) Rejoin(ctx context.Context, name string) error {
	view, err := p.vantage.view(ctx, p.api())
	if err != nil || !view.joins {
		return err
	}
	n, err := p.api().NetworkInspect(ctx, ownPrefix+name, network.InspectOptions{})
	if _, joined := n.Containers[view.self]; err == nil && !joined {
		err = p.api().NetworkConnect(ctx, n.ID, view.self, nil)
	}
	return unlessNotFound(err) // then the container has no network of its own
}

func (p *Provider) removeOwnNetwork(ctx context.Context, name string) error {
	n, err := p.api().NetworkInspect(ctx, ownPrefix+name, network.InspectOptions{})
	for member := range n.Containers { // us, or the container that we used to be
		if err == nil {
			err = p.api().NetworkDisconnect(ctx, n.ID, member, true)
		}
	}
	if err == nil {
		err = p.api().NetworkRemove(ctx, n.ID)
	}
	return unlessNotFound(err)
}

// removeSharedNetwork does so if the installation has no container left. The
// engine would not object while there are only stopped ones, which then could not start.
func (p *Provider) removeSharedNetwork(ctx context.Context, installation string) error {
	p.shared.Lock()
	defer p.shared.Unlock()
	left, err := p.api().ContainerList(ctx, container.ListOptions{All: true, Limit: 1, Filters: madeFor(installation)})
	if err == nil && len(left)+p.shared.creating == 0 {
		err = p.api().NetworkRemove(ctx, sharedPrefix+installation)
		// Docker can miscount a network's endpoints, and then keeps it. It is used again, and holds up no removal.
		if err != nil && strings.Contains(err.Error(), "has active endpoints") {
			return nil
		}
	}
	return unlessNotFound(err)
}

func isNotFound(err error) bool { return errors.Is(dockerapi.Classify(err), provider.ErrNotFound) }

func unlessNotFound(err error) error {
	if isNotFound(err) {
		return nil
	}
	return dockerapi.Classify(err)
}
