package docker

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/docker/docker/api/types/container"
	"github.com/docker/go-connections/nat"

	"dormouse/config"
	"dormouse/provider"
	"dormouse/provider/internal/dockerapi"
)

// Inspect implements [provider.Runtime].
func (p *Provider) Inspect(ctx context.Context, id string) (provider.Container, error) {
	raw, err := p.api().ContainerInspect(ctx, id)
	if err != nil {
		return provider.Container{}, dockerapi.Classify(err)
	}
	if raw.ContainerJSONBase == nil || raw.State == nil || raw.Config == nil || raw.HostConfig == nil || raw.NetworkSettings == nil {
		return provider.Container{}, fmt.Errorf("inspect %s: the answer is not Docker's; check DOCKER_HOST", id)
	}
	c := provider.Container{
		ID:          raw.ID,
		Name:        strings.TrimPrefix(raw.Name, "/"),
		Labels:      raw.Config.Labels,
		Created:     parseTime(raw.Created),
		Exposed:     exposedPorts(raw),
		Healthcheck: healthcheck(raw.Config),
		AutoRemove:  raw.HostConfig.AutoRemove,
		State:       state(raw.State),
		Started:     parseTime(raw.State.StartedAt),
		ExitCode:    raw.State.ExitCode,
		Healthy:     raw.State.Health != nil && raw.State.Health.Status == container.Healthy,
	}
	c.StopSignal, c.StopTimeout = ownStop(raw.Config)

	// A container in another's network namespace has that one's addresses.
	if mode := raw.HostConfig.NetworkMode; mode.IsContainer() && c.State != provider.Stopped {
		owner, err := p.api().ContainerInspect(ctx, mode.ConnectedContainer())
		if err == nil {
			raw.NetworkSettings, raw.HostConfig = owner.NetworkSettings, owner.HostConfig
		} else if isTransient(err) {
			return provider.Container{}, dockerapi.Classify(err)
		}
	}
	view, err := p.vantage.view(ctx, p.api())
	if err != nil {
		return provider.Container{}, err
	}
	c.Networks, c.Published, c.Mounts, c.PID = view.networks(raw), view.published(raw), view.mounts(raw), visiblePID(raw)
	return c, nil
}

// isTransient tells a call that did not get through from an answer of the engine.
func isTransient(err error) bool {
	return errors.Is(dockerapi.Classify(err), provider.ErrUnavailable) || errors.Is(err, context.DeadlineExceeded) || errors.Is(err, context.Canceled)
}

// ownStop returns how a container asks to be stopped, as far as it does.
func ownStop(c *container.Config) (config.Signal, *time.Duration) {
	signal, seconds := c.StopSignal, c.StopTimeout
	// Podman, which alone gives every signal as a number, fills in its defaults. They are not the container's wish.
	if _, err := strconv.Atoi(signal); err == nil {
		const podmanSignal, podmanSeconds = "15", 10
		if signal == podmanSignal {
			signal = ""
		}
		if seconds != nil && (*seconds == podmanSeconds || *seconds == 0) { // 0 if it was created through Docker's API
			seconds = nil
		}
	}
	switch {
	case seconds == nil:
		return config.Signal(signal), nil
	case *seconds < 0 || *seconds > math.MaxInt32: // -1 is no limit, for which 68 years will do
		return config.Signal(signal), new(math.MaxInt32 * time.Second)
	}
	return config.Signal(signal), new(time.Duration(*seconds) * time.Second)
}

func parseTime(s string) time.Time {
	t, _ := time.Parse(time.RFC3339Nano, s) // the zero time stands for "never"
	return t
}

func state(s *container.State) provider.State {
	switch {
	case s.Paused:
		return provider.Paused
	case s.Running && !s.Restarting: // between two restarts Docker claims both
		return provider.Running
	}
	return provider.Stopped
}

func healthcheck(c *container.Config) *provider.Healthcheck {
	h := c.Healthcheck
	if h == nil {
		return nil
	}
	return provider.HealthcheckFrom(&config.Healthcheck{Test: h.Test, Interval: h.Interval, Timeout: h.Timeout, Retries: h.Retries}, c.Shell)
}

func exposedPorts(raw container.InspectResponse) []config.Port {
	all := slices.Concat(slices.Collect(maps.Keys(raw.Config.ExposedPorts)), slices.Collect(maps.Keys(raw.HostConfig.PortBindings)))
	slices.Sort(all)
	var ports []config.Port
	for _, name := range slices.Compact(all) {
		if port, ok := parsePort(name); ok {
			ports = append(ports, port)
		}
	}
	return ports
}

func parsePort(name nat.Port) (config.Port, bool) {
	port := config.Port{Number: portNumber(name.Port()), UDP: name.Proto() == "udp"}
	return port, port.Number != 0 && name.Proto() != "sctp"
}

func portNumber(s string) uint16 {
	n, err := strconv.ParseUint(s, 10, 16)
	if err != nil {
		return 0
	}
	return uint16(n)
}
