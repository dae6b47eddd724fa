package proxmox

import (
	"context"
	"time"

	"dormouse/provider"
)

// eventQueue holds the events that one Watch has yet to report. It is a set, so it has at most two for each guest.
type eventQueue struct {
	events map[provider.Event]struct{}
	ready  chan struct{}
}

// notifyLocked queues an event about g for every running Watch.
func (p *Provider) notifyLocked(kind provider.EventKind, g *guest) {
	for queue := range p.watchers {
		queue.events[provider.Event{Kind: kind, ID: g.name}] = struct{}{}
		select {
		case queue.ready <- struct{}{}:
		default:
		}
	}
}

// Watch implements [provider.Provider]. It polls the cluster's list of guests, with one request in each poll interval.
func (p *Provider) Watch(ctx context.Context, report func(provider.Event)) error {
	queue := &eventQueue{events: map[provider.Event]struct{}{}, ready: make(chan struct{}, 1)}
	p.withLock(func() { p.watchers[queue] = struct{}{} })
	defer p.withLock(func() { delete(p.watchers, queue) })

	last, err := p.listResources(ctx)
	if err != nil {
		return err
	}
	report(provider.Event{Kind: provider.Connected})
	ticker := time.NewTicker(p.api.PollInterval)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
			if last, err = p.pollCluster(ctx, last); err != nil {
				return err
			}
		case <-queue.ready:
			var events map[provider.Event]struct{}
			p.withLock(func() { events, queue.events = queue.events, map[provider.Event]struct{}{} })
			for event := range events {
				report(event)
			}
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// pollCluster fetches and returns the cluster's list, and notifies the running Watch calls of each guest that should be
// inspected: the list disagrees with its known state, it has restarted since the previous list (last), or its address is still
// awaited. The list lags too far behind to be believed, so only a response from the guest's node changes the known state.
func (p *Provider) pollCluster(ctx context.Context, last map[int]resource) (map[int]resource, error) {
	found, err := p.listResources(ctx)
	if err != nil {
		return nil, err
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, g := range p.guests {
		now, before := found[g.vmid], last[g.vmid]
		disagrees := now.Status != "unknown" && (now.Status == "running") != (g.state == provider.Running)
		restarted := now.Uptime < before.Uptime
		awaitsAddress := g.lacksAddressLocked() && time.Since(g.run.started) < addressTimeout
		if disagrees || restarted || awaitsAddress {
			p.notifyLocked(provider.StateChanged, g)
		}
	}
	return found, nil
}
