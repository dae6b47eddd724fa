package docker

import (
	"context"
	"fmt"

	"github.com/docker/docker/api/types/events"
	"github.com/docker/docker/api/types/filters"

	"dormouse/provider"
)

// Watch implements [provider.Provider].
func (p *Provider) Watch(ctx context.Context, report func(provider.Event)) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()

	// The engine answers before it subscribes us. Asking for everything since
	// now, by its own clock, closes that gap.
	info, err := p.api.Info(ctx)
	if _, pingErr := p.api.Ping(ctx); err != nil && pingErr != nil {
		return classify(pingErr) // a socket proxy may allow the ping alone
	}
	messages, failed := p.api.Events(ctx, events.ListOptions{
		Since:   info.SystemTime,
		Filters: filters.NewArgs(filters.Arg("type", "container"), filters.Arg("type", "network")),
	})
	// Events returns once the request has been answered, or has failed.
	select {
	case err := <-failed:
		return classify(err)
	default:
		report(provider.Event{Kind: provider.Connected})
	}
	for {
		select {
		case message := <-messages:
			if event, ok := translate(message); ok {
				report(event)
			}
		case err := <-failed:
			if ctx.Err() != nil {
				return ctx.Err()
			}
			return fmt.Errorf("the event stream ended: %w", classify(err))
		}
	}
}

func translate(m events.Message) (provider.Event, bool) {
	if m.Type == events.NetworkEventType {
		id := m.Actor.Attributes["container"]
		return provider.Event{Kind: provider.StateChanged, ID: id}, id != ""
	}
	switch m.Action {
	case events.ActionCreate, events.ActionRename, events.ActionDestroy, events.ActionRemove:
		return provider.Event{Kind: provider.ListChanged, ID: m.Actor.ID}, true
	case events.ActionStart, events.ActionDie, "died", events.ActionStop, events.ActionPause, events.ActionUnPause:
		return provider.Event{Kind: provider.StateChanged, ID: m.Actor.ID}, true
	default:
		return provider.Event{}, false
	}
}
