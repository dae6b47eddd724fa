// Package dockerapi holds what the providers that speak Docker's API have in common.
package dockerapi

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"strings"

	cerrdefs "github.com/containerd/errdefs"
	"github.com/docker/docker/client"

	"dormouse/config"
	"dormouse/provider"
	"dormouse/provider/internal/shortage"
)

// Host returns DOCKER_HOST, or else the host in settings.
func Host(settings config.Docker) string {
	return cmp.Or(os.Getenv(client.EnvOverrideHost), settings.Host)
}

// NetworkNames returns a network's name and, if it belongs to the given Compose project or
// Swarm stack, also the short name that it has in the Compose file.
func NetworkNames(network, project string) []string {
	if short, ok := strings.CutPrefix(network, project+"_"); ok {
		return []string{network, short}
	}
	return []string{network}
}

// Classify wraps an error of Docker's client in [provider.ErrNotFound], [provider.ErrRefused] or
// [provider.ErrUnavailable], if one of them applies. It returns other errors unchanged.
func Classify(err error) error {
	var kind error
	var broken *net.OpError
	switch {
	case err == nil, errors.Is(err, provider.ErrNotFound), errors.Is(err, provider.ErrRefused), errors.Is(err, provider.ErrUnavailable):
		return err
	case cerrdefs.IsNotFound(err):
		kind = provider.ErrNotFound
	case cerrdefs.IsPermissionDenied(err), cerrdefs.IsUnauthorized(err):
		kind = provider.ErrRefused
	case errors.As(err, &broken), client.IsErrConnectionFailed(err), cerrdefs.IsUnavailable(err),
		errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
		kind = provider.ErrUnavailable
	default:
		return err
	}
	return fmt.Errorf("%w: %w", kind, err)
}

// LocalSubnets lists the addresses of this process's network interfaces, each with its prefix length. It
// fails only for lack of a resource, such as file descriptors; any other failure gives an empty list.
func LocalSubnets() ([]netip.Prefix, error) {
	addresses, err := net.InterfaceAddrs()
	if shortage.Is(err) { // other errors are ignored: where addresses can never be listed, published ports still work
		return nil, fmt.Errorf("%w: list this machine's addresses: %w", provider.ErrUnavailable, err)
	}
	var subnets []netip.Prefix
	for _, address := range addresses {
		if subnet, err := netip.ParsePrefix(address.String()); err == nil {
			subnets = append(subnets, subnet)
		}
	}
	return subnets, nil
}
