// Package swarm is the provider for Docker Swarm. To its callers a service is
// one container, and the service's running tasks are that container's replicas.
package swarm

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/docker/docker/client"
	"github.com/puzpuzpuz/xsync/v4"

	"dormouse/config"
	"dormouse/provider"
	"dormouse/provider/internal/dockerapi"
)

var (
	errPause      = errors.New("a Swarm service cannot be paused; set its stop_method to stop")
	errExec       = errors.New("a manager cannot run commands in a Swarm service's tasks")
	errNotManager = errors.New(`this node is no Swarm manager; run dormouse on a manager, set swarm.host to one, or run "docker swarm init"`)
)

// Provider is a [provider.Provider] for the services of one swarm, which it reaches through a manager.
type Provider struct {
	manager *dockerapi.Engine
	// networkNames caches the name of each network by its id. A network cannot be renamed.
	networkNames *xsync.Map[string, string]
}

// New returns a provider without contacting the manager. The manager is at the
// host in settings, or else at that of engine.
func New(settings config.Swarm, engine config.Docker) (*Provider, error) {
	manager, err := dockerapi.New(cmp.Or(settings.Host, dockerapi.Host(engine)))
	if err != nil {
		return nil, err
	}
	return &Provider{manager: manager, networkNames: xsync.NewMap[string, string]()}, nil
}

func (p *Provider) api() *client.Client { return p.manager.API() }

// Close closes idle connections to the manager.
func (p *Provider) Close() error { return p.manager.Close() }

// Identity returns the id of the swarm. It is the same for every process that reaches any of its managers.
func (p *Provider) Identity(ctx context.Context) (string, error) {
	swarm, err := p.api().SwarmInspect(ctx)
	return swarm.ID, classify(err)
}

// Pause implements [provider.Runtime]. It always fails, since Swarm cannot pause a service.
func (p *Provider) Pause(ctx context.Context, id string) error { return p.refuse(ctx, id, errPause) }

// Resume implements [provider.Runtime]. It always fails, since Swarm cannot pause a service.
func (p *Provider) Resume(ctx context.Context, id string) error { return p.refuse(ctx, id, errPause) }

// Exec implements [provider.Runtime]. It always fails, since a manager cannot run commands in a task.
// Health checks do not need it: Swarm reports a task as running only once it is healthy.
func (p *Provider) Exec(ctx context.Context, id string, _ []string) (provider.ExecResult, error) {
	return provider.ExecResult{}, p.refuse(ctx, id, errExec)
}

// refuse returns why as a [provider.ErrRefused], or the error from reading the service if that fails.
func (p *Provider) refuse(ctx context.Context, id string, why error) error {
	if _, err := p.readService(ctx, id); err != nil {
		return err
	}
	return fmt.Errorf("%w: %w", provider.ErrRefused, why)
}

// classify is like [dockerapi.Classify], but also explains the error of a node that is not a
// manager. The status code alone does not tell that from a swarm without a leader.
func classify(err error) error {
	if err != nil && strings.Contains(err.Error(), "not a swarm manager") {
		return fmt.Errorf("%w: %w", provider.ErrUnavailable, errNotManager)
	}
	return dockerapi.Classify(err)
}
