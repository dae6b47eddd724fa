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

	"github.com/docker/docker/api/types/network"

	"dormouse/provider"
)

const (
	// networkPrefix sorts last. The engine takes a container's default route
	// from its first network by name, and ours must not move when we join one.
	networkPrefix = "zz-"
	// subnetBits leaves room for the gateway, the container and us. The engine's
	// own pools would run out after some thirty networks.
	subnetBits     = 29
	subnetAttempts = 20
)

func networkName(container string) string { return networkPrefix + container }

func containerName(network string) string { return strings.TrimPrefix(network, networkPrefix) }

// createNetwork gives a container a network to itself, which the engine walls
// off from all others.
func (p *Provider) createNetwork(ctx context.Context, view view, b provider.Blueprint) error {
	err := errors.New("every address that was tried is in use here")
	for range subnetAttempts {
		subnet := randomSubnet(p.subnets)
		if slices.ContainsFunc(view.subnets, subnet.Overlaps) {
			continue
		}
		_, err = p.api.NetworkCreate(ctx, networkName(b.Name), network.CreateOptions{
			Driver: "bridge", Labels: b.Labels,
			IPAM: &network.IPAM{Config: []network.IPAMConfig{{Subnet: subnet.String()}}},
		})
		if err == nil {
			return p.Rejoin(ctx, b.Name)
		} else if !strings.Contains(err.Error(), "overlap") {
			return fmt.Errorf("create the container's network: %w", classify(err))
		}
	}
	return fmt.Errorf("find room for a network in %s: %w; set docker.tenant_subnets to a free range", p.subnets, err)
}

func randomSubnet(within netip.Prefix) netip.Prefix {
	address := within.Addr().As4()
	offset := rand.Uint32N(1<<(subnetBits-within.Bits())) << (32 - subnetBits) //nolint:gosec // no secret
	binary.BigEndian.PutUint32(address[:], binary.BigEndian.Uint32(address[:])+offset)
	return netip.PrefixFrom(netip.AddrFrom4(address), subnetBits)
}

// Rejoin implements [provider.Factory]. On the engine's host every network is
// in reach; from a container, only those that it is on.
func (p *Provider) Rejoin(ctx context.Context, name string) error {
	view, err := p.vantage.view(ctx, p.api)
	if err != nil || !view.joins {
		return err
	}
	n, err := p.api.NetworkInspect(ctx, networkName(name), network.InspectOptions{})
	if _, joined := n.Containers[view.self]; err == nil && !joined {
		err = p.api.NetworkConnect(ctx, n.ID, view.self, nil)
	}
	if err = classify(err); errors.Is(err, provider.ErrNotFound) {
		return nil // the container is on networks of the operator's
	}
	return err
}

func (p *Provider) removeNetwork(ctx context.Context, name string) error {
	n, err := p.api.NetworkInspect(ctx, name, network.InspectOptions{})
	for member := range n.Containers { // us, or the container that we used to be
		if err == nil {
			err = p.api.NetworkDisconnect(ctx, n.ID, member, true)
		}
	}
	if err == nil {
		err = p.api.NetworkRemove(ctx, n.ID)
	}
	if err = classify(err); errors.Is(err, provider.ErrNotFound) {
		return nil
	}
	return err
}
