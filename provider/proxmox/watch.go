package proxmox

import (
	"context"
	"time"

	"dormouse/provider"
)

// inbox holds what one Watch has yet to report: at most two events for each guest.
type inbox struct {
	events map[provider.Event]struct{}
	filled chan struct{}
}

// tell has every Watch report an event. p.mu is held.
func (p *Provider) tell(kind provider.EventKind, g *guest) {
	for in := range p.inboxes {
		in.events[provider.Event{Kind: kind, ID: g.name}] = struct{}{}
		select {
		case in.filled <- struct{}{}:
		default:
		}
	}
}

// Watch implements [provider.Provider], with one request in each poll interval.
func (p *Provider) Watch(ctx context.Context, report func(provider.Event)) error {
	in := &inbox{events: map[provider.Event]struct{}{}, filled: make(chan struct{}, 1)}
	p.locked(func() { p.inboxes[in] = struct{}{} })
	defer p.locked(func() { delete(p.inboxes, in) })

	last, err := p.survey(ctx)
	if err != nil {
		return err
	}
	report(provider.Event{Kind: provider.Connected})
	poll := time.NewTicker(p.pollInterval)
	defer poll.Stop()
	for {
		select {
		case <-poll.C:
			if last, err = p.poll(ctx, last); err != nil {
				return err
			}
		case <-in.filled:
			var events map[provider.Event]struct{}
			p.locked(func() { events, in.events = in.events, map[provider.Event]struct{}{} })
			for event := range events {
				report(event)
			}
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// poll tells of the guests that are worth a look. The cluster's list lags too
// far behind to be believed: only a guest's node changes what we know.
func (p *Provider) poll(ctx context.Context, last map[int]resource) (map[int]resource, error) {
	found, err := p.survey(ctx)
	if err != nil {
		return nil, err
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, g := range p.guests {
		now, before := found[g.vmid], last[g.vmid]
		disputed := now.Status != "unknown" && (now.Status == "running") != (g.state == provider.Running)
		restarted := now.Uptime < before.Uptime
		expected := g.lacksAddress() && time.Since(g.run.started) < addressPatience
		if disputed || restarted || expected {
			p.tell(provider.StateChanged, g)
		}
	}
	return found, nil
}
