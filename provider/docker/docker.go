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

// listConcurrency bounds the inspections that List has under way.
const listConcurrency = 8

// Provider talks to one engine.
type Provider struct {
	engine  *dockerapi.Engine
	vantage vantage
	subnets netip.Prefix
	shared  sharing
	// streams counts the event streams so far, and stream is the number of the open one.
	streams, stream atomic.Uint64
}

// New prepares a client without contacting the engine. DOCKER_HOST and its
// companions beat the host in settings, and no host at all means the usual socket.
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

// Identity is the same for each process that reaches this engine.
func (p *Provider) Identity(ctx context.Context) (string, error) {
	info, err := p.api().Info(ctx)
	// The name too, since machines that are cloned from one image share an id.
	return info.Name + " " + info.ID, dockerapi.Classify(err)
}

// List implements [provider.Provider].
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

// Stop implements [provider.Runtime].
func (p *Provider) Stop(ctx context.Context, id string, signal config.Signal, grace time.Duration) error {
	err := p.stop(ctx, id, signal, grace)
	// Podman refuses to stop what is paused, where Docker resumes it first.
	if err != nil && p.Resume(ctx, id) == nil {
		return p.stop(ctx, id, signal, grace)
	}
	return err
}

func (p *Provider) stop(ctx context.Context, id string, signal config.Signal, grace time.Duration) error {
	// Engines before API 1.42 silently ignore a signal given to stop, so it is
	// sent apart. The stop still follows: it ends an app that is deaf to the
	// signal, and keeps a restart policy from bringing the container back.
	if signal != "" && p.api().ContainerKill(ctx, id, string(signal)) == nil {
		killAt := time.Now().Add(grace)
		if p.awaitExit(ctx, id, grace) {
			grace = 0
		} else {
			grace = max(0, time.Until(killAt)) // the wait may have broken off, as at a socket proxy's timeout
		}
	}
	seconds := int((grace + time.Second - 1) / time.Second)
	return dockerapi.Classify(p.api().ContainerStop(ctx, id, container.StopOptions{Timeout: &seconds}))
}

func (p *Provider) awaitExit(ctx context.Context, id string, limit time.Duration) bool {
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	exited, failed := p.api().ContainerWait(ctx, id, container.WaitConditionNotRunning)
	select {
	case <-exited:
		return true
	case <-failed: //nolint:errcheck // the stop that follows waits out any time that is left
		return false
	}
}
