// Package docker is the provider for the Docker engine, and for engines that
// speak its API.
package docker

import (
	"context"
	"errors"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"github.com/docker/docker/api/types/container"
	"github.com/docker/docker/client"
	"golang.org/x/sync/errgroup"

	"dormouse/config"
	"dormouse/provider"
	"dormouse/provider/internal/dockerapi"
)

// listConcurrency limits how many containers List inspects at once.
const listConcurrency = 8

// Provider is a [provider.Factory] for one Docker engine.
type Provider struct {
	engine *dockerapi.Engine
	// knownLocation caches the parts of the location that do not change.
	knownLocation atomic.Pointer[location]
	subnets       netip.Prefix // the range for tenants' networks
	shared        sharedNetwork
	// streamCount counts the event streams so far. openStream is the number of the open stream, or 0.
	streamCount, openStream atomic.Uint64
}

// New returns a provider without contacting the engine. DOCKER_HOST and Docker's other variables
// override the host in settings. If neither names a host, the default socket is used.
func New(settings config.Docker) (*Provider, error) {
	engine, err := dockerapi.New(dockerapi.Host(settings))
	if err != nil {
		return nil, err
	}
	return &Provider{engine: engine, subnets: settings.TenantSubnets}, nil
}

func (p *Provider) api() *client.Client { return p.engine.API() }

// Close closes idle connections to the engine.
func (p *Provider) Close() error { return p.engine.Close() }

// Identity returns a string that identifies the engine. It is the same for every process that reaches that engine.
func (p *Provider) Identity(ctx context.Context) (string, error) {
	info, err := p.api().Info(ctx)
	// The name is included because machines that are cloned from one image share an id.
	return info.Name + " " + info.ID, dockerapi.Classify(err)
}

// List implements [provider.Provider]. It inspects every container, and omits those that are removed meanwhile.
func (p *Provider) List(ctx context.Context) ([]provider.Container, error) {
	summaries, err := p.api().ContainerList(ctx, container.ListOptions{All: true})
	if err != nil {
		return nil, dockerapi.Classify(err)
	}
	// A summary lacks the exposed ports of a stopped container, among other things.
	containers := make([]provider.Container, len(summaries))
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(listConcurrency)
	for i, summary := range summaries {
		group.Go(func() (err error) {
			if containers[i], err = p.Inspect(ctx, summary.ID); errors.Is(err, provider.ErrNotFound) {
				return nil
			}
			return err
		})
	}
	if err := group.Wait(); err != nil {
		return nil, err
	}
	return slices.DeleteFunc(containers, func(c provider.Container) bool { return c.ID == "" }), nil
}

// Start implements [provider.Runtime].
func (p *Provider) Start(ctx context.Context, id string) error {
	return dockerapi.Classify(p.api().ContainerStart(ctx, id, container.StartOptions{}))
}

// Pause implements [provider.Runtime].
func (p *Provider) Pause(ctx context.Context, id string) error {
	return dockerapi.Classify(p.api().ContainerPause(ctx, id))
}

// Resume implements [provider.Runtime].
func (p *Provider) Resume(ctx context.Context, id string) error {
	return dockerapi.Classify(p.api().ContainerUnpause(ctx, id))
}

// Stop implements [provider.Runtime]. If the stop fails and the container can be resumed, it tries once more.
func (p *Provider) Stop(ctx context.Context, id string, signal config.Signal, grace time.Duration) error {
	err := p.signalAndStop(ctx, id, signal, grace)
	// Podman refuses to stop a paused container, whereas Docker resumes it first.
	if err != nil && p.Resume(ctx, id) == nil {
		return p.signalAndStop(ctx, id, signal, grace)
	}
	return err
}

// signalAndStop sends signal, if it is set, and then has the engine stop the container within what is left of grace.
func (p *Provider) signalAndStop(ctx context.Context, id string, signal config.Signal, grace time.Duration) error {
	// Engines before API 1.42 silently ignore a signal that is passed to stop, so it is
	// sent separately. The stop still follows: it ends an app that ignores the signal,
	// and keeps a restart policy from bringing the container back.
	if signal != "" && p.api().ContainerKill(ctx, id, string(signal)) == nil {
		grace = p.awaitExit(ctx, id, time.Now().Add(grace))
	}
	seconds := int((grace + time.Second - 1) / time.Second)
	return dockerapi.Classify(p.api().ContainerStop(ctx, id, container.StopOptions{Timeout: &seconds}))
}

// awaitExit waits until killAt for a container to exit. It returns zero if the container has exited, and
// otherwise the time left until killAt: the wait can end early, as at a socket proxy's timeout.
func (p *Provider) awaitExit(ctx context.Context, id string, killAt time.Time) time.Duration {
	ctx, cancel := context.WithDeadline(ctx, killAt)
	defer cancel()
	exited, failed := p.api().ContainerWait(ctx, id, container.WaitConditionNotRunning)
	select {
	case <-exited:
		return 0
	case <-failed: //nolint:errcheck // the stop that follows waits out any time that is left
		return max(0, time.Until(killAt))
	}
}
