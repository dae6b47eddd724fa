package docker

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"runtime"
	"slices"
	"strings"

	"github.com/docker/docker/api/types/container"
	"github.com/docker/docker/api/types/filters"
	"github.com/docker/docker/api/types/image"
	"github.com/docker/docker/api/types/mount"
	"github.com/docker/docker/api/types/network"

	"dormouse/provider"
	"dormouse/provider/internal/dockerapi"
)

// Where a container finds its launcher and its gate.
const (
	launcherPath = "/.dormouse/launcher"
	gatePath     = "/.dormouse/gate"
	// launcherThreads is how many PIDs the launcher's Go runtime may need.
	launcherThreads = 16
)

// Create implements [provider.Factory].
func (p *Provider) Create(ctx context.Context, b provider.Blueprint) (string, error) {
	view, err := p.vantage.view(ctx, p.api())
	if err != nil {
		return "", err
	}
	img, err := p.image(ctx, b.Image)
	if err != nil {
		return "", err
	}
	settings, host := containerConfig(b), hostConfig(b)
	binds := map[string]mount.Mount{}
	for _, v := range b.Volumes {
		binds[b.Dirs[v.Name]] = mount.Mount{Target: v.Target, ReadOnly: v.ReadOnly}
	}
	if b.Gate != nil {
		if settings.Cmd, err = gatedCommand(b, img); err != nil {
			return "", err
		}
		settings.Entrypoint = []string{launcherPath, provider.LaunchCommand, gatePath}
		binds[b.Gate.Launcher] = mount.Mount{Target: launcherPath, ReadOnly: true}
		binds[b.Gate.Dir] = mount.Mount{Target: gatePath, ReadOnly: true}
	}
	for _, local := range slices.Sorted(maps.Keys(binds)) {
		m := binds[local]
		if m.Source, err = view.hostPath(local); err != nil {
			return "", err
		}
		m.Type = mount.TypeBind
		host.Mounts = append(host.Mounts, m)
	}

	networks := b.Networks
	if b.NetworkMode != "" {
		networks = []string{b.NetworkMode}
	} else if len(networks) == 0 {
		name, done, err := p.isolate(ctx, view, b)
		if err != nil {
			return "", err
		}
		defer done()
		// With raw sockets, a container could answer for its neighbour's address.
		networks, host.CapDrop = []string{name}, []string{"NET_RAW"}
	}
	host.NetworkMode = container.NetworkMode(networks[0])
	created, err := p.api().ContainerCreate(ctx, settings, host, nil, nil, b.Name)
	for _, name := range networks[1:] { // older engines take only one at creation
		if err == nil {
			err = p.api().NetworkConnect(ctx, name, created.ID, nil)
		}
	}
	if err != nil {
		return "", fmt.Errorf("create the container: %w", dockerapi.Classify(err))
	}
	if b.User == "" && img.Config != nil {
		b.User = img.Config.User
	}
	return created.ID, p.giveDirs(ctx, created.ID, b)
}

// image inspects an image, which it pulls first if need be.
func (p *Provider) image(ctx context.Context, name string) (image.InspectResponse, error) {
	img, err := p.api().ImageInspect(ctx, name)
	if !isNotFound(err) {
		return img, dockerapi.Classify(err)
	}
	if err := p.pull(ctx, name); err != nil {
		return img, fmt.Errorf(`pull the image %s: %w; check its name, or fetch it with "docker pull"`, name, err)
	}
	img, err = p.api().ImageInspect(ctx, name)
	return img, dockerapi.Classify(err)
}

func (p *Provider) pull(ctx context.Context, name string) error {
	progress, err := p.api().ImagePull(ctx, name, image.PullOptions{})
	if err != nil {
		return err
	}
	defer progress.Close()
	// A pull that fails half way has long since answered 200.
	for messages := json.NewDecoder(progress); ; {
		var message struct {
			ErrorDetail struct{ Message string }
			Error       string // deprecated since API 1.48
		}
		if err := messages.Decode(&message); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		} else if failure := cmp.Or(message.ErrorDetail.Message, message.Error); failure != "" {
			return errors.New(failure)
		}
	}
}

// gatedCommand returns what the container would run without a launcher.
func gatedCommand(b provider.Blueprint, img image.InspectResponse) ([]string, error) {
	switch {
	case img.Os != runtime.GOOS || img.Architecture != runtime.GOARCH:
		return nil, fmt.Errorf("%w: the image is for %s/%s", provider.ErrNoGate, img.Os, img.Architecture)
	case !b.Gate.Static:
		return nil, fmt.Errorf("%w: dormouse is not a static binary; build it with CGO_ENABLED=0", provider.ErrNoGate)
	case b.Resources.PIDs > 0 && b.Resources.PIDs < launcherThreads:
		return nil, fmt.Errorf("%w: it needs a limit of at least %d pids", provider.ErrNoGate, launcherThreads)
	}
	entrypoint, command := b.Entrypoint, b.Command
	// As with Docker, another entrypoint also drops the image's command.
	if entrypoint == nil && img.Config != nil {
		if entrypoint = img.Config.Entrypoint; len(command) == 0 {
			command = img.Config.Cmd
		}
	}
	if len(entrypoint)+len(command) == 0 {
		return nil, errors.New("the image has no command; give the workload one")
	}
	return slices.Concat(entrypoint, command), nil
}

func containerConfig(b provider.Blueprint) *container.Config {
	c := &container.Config{
		Image: b.Image, Entrypoint: b.Entrypoint, Cmd: b.Command, Env: b.Environment,
		WorkingDir: b.WorkingDir, User: b.User, Labels: b.Labels,
	}
	if h := b.Healthcheck; h != nil {
		c.Healthcheck = &container.HealthConfig{Test: h.Test, Interval: h.Interval, Timeout: h.Timeout, StartPeriod: h.StartPeriod, Retries: h.Retries}
	}
	return c
}

func hostConfig(b provider.Blueprint) *container.HostConfig {
	const sharesPerCPU = 1024
	host := &container.HostConfig{
		ReadonlyRootfs: b.ReadOnly,
		DNS:            b.DNS,
		Resources: container.Resources{
			NanoCPUs: int64(b.Resources.CPUs * 1e9), Memory: b.Resources.Memory,
			CPUShares: int64(b.Resources.ReservedCPUs * sharesPerCPU), MemoryReservation: b.Resources.ReservedMemory,
		},
	}
	if b.Resources.PIDs > 0 {
		host.PidsLimit = new(int64(b.Resources.PIDs))
	}
	return host
}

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
