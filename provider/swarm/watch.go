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
	// pollInterval is below the two seconds that Swarm waits, on an overlay network,
	// between marking a task for shutdown and signalling it.
	pollInterval = time.Second
	pollTimeout  = 30 * time.Second
)

// Watch implements [provider.Provider]. Swarm has events for services but none for tasks,
// and a container's events reach only its own node, so tasks are polled.
func (p *Provider) Watch(ctx context.Context, report func(provider.Event)) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()

	messages, failed, err := p.manager.Subscribe(ctx, events.ServiceEventType)
	if err != nil {
		return err
	}
	known, err := p.taskVersions(ctx)
	if err != nil {
		return err
	}
	report(provider.Event{Kind: provider.Connected})
	ticker := time.NewTicker(pollInterval)
	defer ticker.Stop()
	for {
		select {
		case message := <-messages: // an update counts too, since it may change the labels
			report(provider.Event{Kind: provider.ListChanged, ID: message.Actor.ID})
		case err := <-failed:
			return dockerapi.StreamError(ctx, err)
		case <-ticker.C:
			now, err := p.taskVersions(ctx)
			if ctx.Err() != nil {
				return ctx.Err()
			} else if err != nil {
				return err
			}
			for id := range changedServices(known, now) {
				report(provider.Event{Kind: provider.StateChanged, ID: id})
			}
			known = now
		}
	}
}

// versions maps a service's id and then a task's id to a number that rises with each change of the task.
type versions map[string]map[string]uint64

// taskVersions returns the version of every task. It includes tasks that have ended,
// since otherwise a task could start and end unnoticed between two polls.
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

// changedServices returns the entries of before and after for the services whose tasks differ between the two.
func changedServices(before, after versions) versions {
	changed := maps.Clone(before)
	maps.Copy(changed, after)
	maps.DeleteFunc(changed, func(id string, _ map[string]uint64) bool { return maps.Equal(before[id], after[id]) })
	return changed
}
