package swarm

import (
	"context"
	"maps"
	"time"

	"github.com/docker/docker/api/types/events"
	"github.com/docker/docker/api/types/swarm"

	"dormouse/provider"
	"dormouse/provider/internal/dockerapi"
)

const (
	// pollInterval is under the two seconds that Swarm leaves a task on an overlay
	// network between dismissing it and signalling it.
	pollInterval = time.Second
	pollTimeout  = 30 * time.Second
)

// Watch implements [provider.Provider]. Swarm has events for services but none
// for tasks, and a container's reach only its own node. So tasks are polled.
func (p *Provider) Watch(ctx context.Context, report func(provider.Event)) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()

	stream, err := p.manager.Subscribe(ctx, events.ServiceEventType)
	if err != nil {
		return err
	}
	known, err := p.taskVersions(ctx)
	if err != nil {
		return err
	}
	report(provider.Event{Kind: provider.Connected})
	poll := time.NewTicker(pollInterval)
	defer poll.Stop()
	for {
		select {
		case message := <-stream.Messages: // an update too, for it may change the labels
			report(provider.Event{Kind: provider.ListChanged, ID: message.Actor.ID})
		case err := <-stream.Failed:
			return dockerapi.Ended(ctx, err)
		case <-poll.C:
			now, err := p.taskVersions(ctx)
			if ctx.Err() != nil {
				return ctx.Err()
			} else if err != nil {
				return err
			}
			for id := range changed(known, now) {
				report(provider.Event{Kind: provider.StateChanged, ID: id})
			}
			known = now
		}
	}
}

// versions holds, by service and then by task, a number that rises with each change.
type versions map[string]map[string]uint64

// taskVersions includes tasks that have ended, or one could come and go between two polls.
func (p *Provider) taskVersions(ctx context.Context) (versions, error) {
	ctx, cancel := context.WithTimeout(ctx, pollTimeout)
	defer cancel()
	tasks, err := p.api().TaskList(ctx, swarm.TaskListOptions{})
	all := versions{}
	for _, t := range tasks {
		if all[t.ServiceID] == nil {
			all[t.ServiceID] = map[string]uint64{}
		}
		all[t.ServiceID][t.ID] = t.Version.Index
	}
	return all, classify(err)
}

// changed returns the set of services whose tasks differ.
func changed(before, after versions) map[string]bool {
	services := map[string]bool{}
	for _, side := range []versions{before, after} {
		for id := range side {
			if !maps.Equal(before[id], after[id]) {
				services[id] = true
			}
		}
	}
	return services
}
