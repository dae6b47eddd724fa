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

// Inspect implements [provider.Runtime]. A container that is not stopped and shares another's network
// namespace is given that other container's addresses.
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
		Healthcheck: translateHealthcheck(raw.Config),
		AutoRemove:  raw.HostConfig.AutoRemove,
		State:       translateState(raw.State),
		Started:     parseTime(raw.State.StartedAt),
		ExitCode:    raw.State.ExitCode,
		Healthy:     raw.State.Health != nil && raw.State.Health.Status == container.Healthy,
	}
	c.StopSignal, c.StopTimeout = stopSettings(raw.Config)

	// A container that shares another container's network namespace has that container's addresses.
	if mode := raw.HostConfig.NetworkMode; mode.IsContainer() && c.State != provider.Stopped {
		owner, err := p.api().ContainerInspect(ctx, mode.ConnectedContainer())
		if err == nil {
			raw.NetworkSettings, raw.HostConfig = owner.NetworkSettings, owner.HostConfig
		} else if isTransient(err) {
			return provider.Container{}, dockerapi.Classify(err)
		}
	}
	loc, err := p.location(ctx)
	if err != nil {
		return provider.Container{}, err
	}
	c.Networks, c.Published, c.Mounts = loc.networks(raw), loc.published(raw), loc.mounts(raw)
	c.PID = visiblePID(raw)
	return c, nil
}

// isTransient reports whether a call failed to get through, as opposed to getting an error response from the engine.
func isTransient(err error) bool {
	return errors.Is(dockerapi.Classify(err), provider.ErrUnavailable) || errors.Is(err, context.DeadlineExceeded) || errors.Is(err, context.Canceled)
}

// stopSettings returns the stop signal and stop timeout that a container has set for itself. Each is
// zero if it has not, or if it has Podman's default. A timeout without limit becomes 68 years.
func stopSettings(c *container.Config) (config.Signal, *time.Duration) {
	signal, seconds := c.StopSignal, c.StopTimeout
	// Only Podman gives every signal as a number. It fills in its own defaults, which the container did not ask for.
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
	case *seconds < 0 || *seconds > math.MaxInt32: // -1 means no limit, for which 68 years will do
		return config.Signal(signal), new(math.MaxInt32 * time.Second)
	}
	return config.Signal(signal), new(time.Duration(*seconds) * time.Second)
}

// parseTime parses one of the engine's timestamps. It returns the zero time, which stands for "never", if s is invalid.
func parseTime(s string) time.Time {
	t, _ := time.Parse(time.RFC3339Nano, s)
	return t
}

func translateState(s *container.State) provider.State {
	switch {
	case s.Paused:
		return provider.Paused
	case s.Running && !s.Restarting: // between two restarts Docker sets both flags
		return provider.Running
	}
	return provider.Stopped
}

// translateHealthcheck converts a container's health check, or returns nil if it has none.
func translateHealthcheck(c *container.Config) *provider.Healthcheck {
	h := c.Healthcheck
	if h == nil {
		return nil
	}
	return provider.HealthcheckFrom(&config.Healthcheck{Test: h.Test, Interval: h.Interval, Timeout: h.Timeout, Retries: h.Retries}, c.Shell)
}

// exposedPorts returns the container's exposed and published ports, each once.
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

// parsePort converts a port such as "80/tcp". It reports false for an invalid or SCTP port.
func parsePort(name nat.Port) (config.Port, bool) {
	port := config.Port{Number: uint16(name.Int()), UDP: name.Proto() == "udp"} //nolint:gosec // a port, or 0
	return port, port.Number != 0 && name.Proto() != "sctp"
}
