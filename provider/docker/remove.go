package docker

import (
	"context"
	"slices"
	"strings"

	"github.com/docker/docker/api/types/container"
	"github.com/docker/docker/api/types/filters"
	"github.com/docker/docker/api/types/network"

	"dormouse/provider"
	"dormouse/provider/internal/dockerapi"
)

// Remove implements [provider.Factory]. It removes the container with its anonymous volumes and its
// own network, and the shared network if this was the installation's last container.
func (p *Provider) Remove(ctx context.Context, name string) error {
	raw, err := p.api().ContainerInspect(ctx, name)
	if err == nil {
		err = p.api().ContainerRemove(ctx, name, container.RemoveOptions{Force: true, RemoveVolumes: true})
	}
	if err = ignoreNotFound(err); err == nil {
		err = p.removeOwnNetwork(ctx, name)
	}
	if err == nil && raw.Config != nil {
		err = p.removeSharedNetworkIfUnused(ctx, raw.Config.Labels[provider.InstallationLabel])
	}
	return err
}

// installationFilter returns the filter that selects the containers and networks of one installation.
func installationFilter(installation string) filters.Args {
	return filters.NewArgs(filters.Arg("label", provider.InstallationLabel+"="+installation))
}

// Made implements [provider.Factory]. It lists the names of the installation's containers, including those
// of which only a network is left. It also removes a shared network that a crash left unused.
func (p *Provider) Made(ctx context.Context, installation string) ([]string, error) {
	containers, err := p.api().ContainerList(ctx, container.ListOptions{All: true, Filters: installationFilter(installation)})
	if err != nil {
		return nil, dockerapi.Classify(err)
	}
	networks, err := p.api().NetworkList(ctx, network.ListOptions{Filters: installationFilter(installation)})
	if err != nil {
		return nil, dockerapi.Classify(err)
	}
	var names []string
	for _, c := range containers {
		for _, name := range c.Names {
			names = append(names, name[1:]) // the engine puts a slash before each name
		}
	}
	for _, n := range networks {
		if name, own := strings.CutPrefix(n.Name, ownPrefix); own {
			names = append(names, name)
		} else if len(containers) == 0 {
			_ = p.removeSharedNetworkIfUnused(ctx, installation) // if it stays, it is reused
		}
	}
	slices.Sort(names)
	return slices.Compact(names), nil
}
