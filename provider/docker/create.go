package docker

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"runtime"
	"slices"

	"github.com/docker/docker/api/types/container"
	"github.com/docker/docker/api/types/image"
	"github.com/docker/docker/api/types/mount"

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
