package process

import (
	"context"
	"time"

	"dormouse/provider"
)

// pollInterval is how long it may take to notice a change that the kernel does not announce: a
// pause from outside, or the exit of a process that is not a child of this one.
const pollInterval = time.Second

// Watch implements [provider.Provider]. It inspects all programs after each change that
// the provider makes, and once in each pollInterval while any of them runs.
func (p *Provider) Watch(ctx context.Context, report func(provider.Event)) error {
	last, _ := p.inspectAll(nil)
	report(provider.Event{Kind: provider.Connected})
	for {
		changed := p.nextChange() // taken before the inspection, so that no change is missed
		now, err := p.inspectAll(last)
		needsPolling := err != nil
		for name, c := range now {
			if before, known := last[name]; !known {
				report(provider.Event{Kind: provider.ListChanged, ID: name})
			} else if c.State != before.State || !c.Started.Equal(before.Started) {
				report(provider.Event{Kind: provider.StateChanged, ID: name})
			}
			delete(last, name)
			needsPolling = needsPolling || c.State != provider.Stopped
		}
		for name := range last {
			report(provider.Event{Kind: provider.ListChanged, ID: name})
		}
		last = now
		var nextPoll <-chan time.Time
		if needsPolling {
			nextPoll = time.After(pollInterval)
		}
		select {
		case <-changed:
		case <-nextPoll:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// inspectAll inspects every program, and returns the results by name. A program that cannot
// be inspected keeps its entry from last, and failure is the error of one such program.
func (p *Provider) inspectAll(last map[string]provider.Container) (containers map[string]provider.Container, failure error) {
	containers = map[string]provider.Container{}
	for _, prog := range p.allPrograms() {
		c, err := prog.inspect()
		containers[c.ID] = c
		if err != nil {
			containers[c.ID], failure = last[c.ID], err
		}
	}
	return containers, failure
}

// nextChange returns a channel that is closed at the next call of notifyWatchCalls.
func (p *Provider) nextChange() <-chan struct{} {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.changed
}

// notifyWatchCalls makes every running Watch inspect the programs again.
func (p *Provider) notifyWatchCalls() {
	p.mu.Lock()
	defer p.mu.Unlock()
	close(p.changed)
	p.changed = make(chan struct{})
}
