package docker

import (
	"context"

	"github.com/docker/docker/api/types/events"

	"dormouse/provider"
	"dormouse/provider/internal/dockerapi"
)

// Watch implements [provider.Provider], with the engine's stream of container and network events.
// While it is connected, [Provider.Stream] returns its number.
func (p *Provider) Watch(ctx context.Context, report func(provider.Event)) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()

	messages, failed, err := p.engine.Subscribe(ctx, events.ContainerEventType, events.NetworkEventType)
	if err != nil {
		return err
	}
	number := p.streamCount.Add(1)
	p.openStream.Store(number)
	defer p.openStream.CompareAndSwap(number, 0)
	report(provider.Event{Kind: provider.Connected})
	for {
		select {
		case message := <-messages:
			if event, ok := translateEvent(message); ok {
				report(event)
			}
		case err := <-failed:
			return dockerapi.StreamError(ctx, err)
		}
	}
}

// Stream implements [provider.Lender].
func (p *Provider) Stream() uint64 { return p.openStream.Load() }

// translateEvent converts one of Docker's events. It reports false for an event that is of no interest.
func translateEvent(m events.Message) (provider.Event, bool) {
	if m.Type == events.NetworkEventType {
		id := m.Actor.Attributes["container"]
		return provider.Event{Kind: provider.StateChanged, ID: id}, id != ""
	}
	switch m.Action {
	case events.ActionCreate, events.ActionRename, events.ActionDestroy, events.ActionRemove:
		return provider.Event{Kind: provider.ListChanged, ID: m.Actor.ID}, true
	case events.ActionStart, events.ActionDie, "died", events.ActionStop, events.ActionPause, events.ActionUnPause,
		events.ActionHealthStatusHealthy, events.ActionHealthStatusUnhealthy:
		return provider.Event{Kind: provider.StateChanged, ID: m.Actor.ID}, true
	default:
		return provider.Event{}, false
	}
}
