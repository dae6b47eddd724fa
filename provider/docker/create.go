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

// launcherPath and gatePath are where the launcher and its gate are mounted in a container.
const (
	launcherPath = "/.dormouse/launcher"
	gatePath     = "/.dormouse/gate"
	// launcherThreads is how many PIDs the launcher's Go runtime may need for its threads.
	launcherThreads = 16
)

// Create implements [provider.Factory]. It pulls the image if that is missing. Unless the blueprint names networks
// or a network mode, it puts the container on a network that isolates it from other tenants. It gives the volumes
// to the container's user if it can. A failure may leave a container or a network behind, for Remove to delete.
func (p *Provider) Create(ctx context.Context, b provider.Blueprint) (string, error) {
	loc, err := p.location(ctx)
	if err != nil {
		return "", err
	}
	img, err := p.ensureImage(ctx, b.Image)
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
		if m.Source, err = loc.hostPath(local); err != nil {
			return "", err
		}
		m.Type = mount.TypeBind
		host.Mounts = append(host.Mounts, m)
	}

	networks := b.Networks
	if b.NetworkMode != "" {
		networks = []string{b.NetworkMode}
	} else if len(networks) == 0 {
		name, done, err := p.prepareIsolatedNetwork(ctx, loc, b)
		if err != nil {
			return "", err
		}
		defer done()
		// With raw sockets, a container could pose as its neighbour on the network.
		networks, host.CapDrop = []string{name}, []string{"NET_RAW"}
	}
	host.NetworkMode = container.NetworkMode(networks[0])
	created, err := p.api().ContainerCreate(ctx, settings, host, nil, nil, b.Name)
	for _, name := range networks[1:] { // older engines accept only one network at creation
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
	return created.ID, p.chownDirs(ctx, created.ID, b)
}

// gatedCommand returns the command that the launcher is to run once its gate opens, which is what the
// container would run without a launcher. It returns [provider.ErrNoGate] if the launcher cannot run
// in the container, and another error if there is no command.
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
	// As in Docker, overriding the entrypoint also drops the image's command.
	if entrypoint == nil && img.Config != nil {
		entrypoint = img.Config.Entrypoint
		if len(command) == 0 {
			command = img.Config.Cmd
		}
	}
	if len(entrypoint)+len(command) == 0 {
		return nil, errors.New("the image has no command; give the workload one")
	}
	return slices.Concat(entrypoint, command), nil
}

// containerConfig translates a blueprint's image, command, environment and health check into Docker's form.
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

// hostConfig translates a blueprint's resource limits, name servers and read-only flag into Docker's form.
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
