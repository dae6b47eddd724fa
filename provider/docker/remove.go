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

// Remove implements [provider.Factory].
func (p *Provider) Remove(ctx context.Context, name string) error {
	raw, err := p.api().ContainerInspect(ctx, name)
	if err == nil {
		err = p.api().ContainerRemove(ctx, name, container.RemoveOptions{Force: true, RemoveVolumes: true})
	}
	if err = unlessNotFound(err); err == nil {
		err = p.removeOwnNetwork(ctx, name)
	}
	if err == nil && raw.Config != nil {
		err = p.removeSharedNetwork(ctx, raw.Config.Labels[provider.InstallationLabel])
	}
	return err
}

func madeFor(installation string) filters.Args {
	return filters.NewArgs(filters.Arg("label", provider.InstallationLabel+"="+installation))
}

// Made implements [provider.Factory]. It also removes a shared network that a crash left unused.
func (p *Provider) Made(ctx context.Context, installation string) ([]string, error) {
	containers, err := p.api().ContainerList(ctx, container.ListOptions{All: true, Filters: madeFor(installation)})
	if err != nil {
		return nil, dockerapi.Classify(err)
	}
	networks, err := p.api().NetworkList(ctx, network.ListOptions{Filters: madeFor(installation)})
	if err != nil {
		return nil, dockerapi.Classify(err)
	}
	var names []string
	for _, c := range containers {
		for _, name := range c.Names {
			names = append(names, name[1:]) // after its slash
		}
	}
	for _, n := range networks {
		if name, own := strings.CutPrefix(n.Name, ownPrefix); own {
			names = append(names, name)
		} else if len(containers) == 0 {
			_ = p.removeSharedNetwork(ctx, installation) // if it stays, it is used again
		}
	}
	slices.Sort(names)
	return slices.Compact(names), nil
}
