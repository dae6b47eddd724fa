package fake

import (
	"context"
	"slices"

	"dormouse/provider"
)

// The calls that only a [Factory] takes.
const (
	Create Op = "create"
	Rejoin Op = "rejoin"
	Remove Op = "remove"
)

// Factory implements [provider.Factory]. A container that it makes has its name as its ID,
// and has no address unless Build gives it one. Either function may be nil.
type Factory struct {
	Engine
	// Before runs ahead of each call about a container that is or will be made
	// here, and may delay it or fail it. It replaces the app's Before.
	Before func(ctx context.Context, op Op, name string) error
	// Build stands for the image: it completes a container and gives its app, or fails the creation.
	Build func(provider.Blueprint, *provider.Container) (App, error)
}

var _ provider.Factory = (*Factory)(nil)

// before fails if the engine is unavailable, and otherwise runs f.Before.
func (f *Factory) before(ctx context.Context, op Op, name string) error {
	f.mu.Lock()
	unavailable := f.unavailable
	f.mu.Unlock()
	switch {
	case unavailable:
		return provider.ErrUnavailable
	case f.Before != nil:
		return f.Before(ctx, op, name)
	}
	return nil
}

// Create implements [provider.Factory].
func (f *Factory) Create(ctx context.Context, b provider.Blueprint) (id string, err error) {
	c := provider.Container{
		Name: b.Name, Labels: b.Labels, Networks: []provider.Network{},
		Healthcheck: provider.HealthcheckFrom(b.Healthcheck, nil),
	}
	var app App
	if err = f.before(ctx, Create, b.Name); err == nil && f.Build != nil {
		app, err = f.Build(b, &c)
	}
	if err != nil {
		return "", err
	}
	if f.Before != nil {
		app.Before = func(ctx context.Context, op Op) error { return f.Before(ctx, op, b.Name) }
	}
	return f.Engine.Create(c, app).ID, nil
}

// Rejoin implements [provider.Factory].
func (f *Factory) Rejoin(ctx context.Context, name string) error { return f.before(ctx, Rejoin, name) }

// Log implements [provider.Factory]. Its apps print nothing.
func (f *Factory) Log(context.Context, string) (provider.Output, error) { return nil, nil }

// Remove implements [provider.Factory]. An outsider's removal is [Engine.Remove].
func (f *Factory) Remove(ctx context.Context, name string) error {
	err := f.before(ctx, Remove, name)
	if err == nil {
		f.Engine.Remove(name)
	}
	return err
}

// Made implements [provider.Factory].
func (f *Factory) Made(ctx context.Context, installation string) (names []string, err error) {
	containers, err := f.List(ctx)
	for _, c := range containers {
		if c.Labels[provider.InstallationLabel] == installation {
			names = append(names, c.Name)
		}
	}
	slices.Sort(names)
	return names, err
}
