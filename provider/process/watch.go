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
	changed := make(chan struct{}, 1)
	p.mu.Lock()
	p.watchers[changed] = struct{}{}
	p.mu.Unlock()
	defer func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		delete(p.watchers, changed)
	}()

	last, _ := p.inspectAll(nil)
	report(provider.Event{Kind: provider.Connected})
	for {
		now, complete := p.inspectAll(last)
		needsPolling := !complete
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

// inspectAll inspects every program, and reports whether it succeeded for all. A
// program that cannot be inspected keeps its entry from last.
func (p *Provider) inspectAll(last map[string]provider.Container) (containers map[string]provider.Container, complete bool) {
	containers, complete = map[string]provider.Container{}, true
	for _, prog := range p.allPrograms() {
		c, err := prog.inspect()
		if err != nil {
			containers[c.ID], complete = last[c.ID], false
			continue
		}
		containers[c.ID] = c
	}
	return containers, complete
}

// notifyWatchers makes every running Watch inspect the programs again.
func (p *Provider) notifyWatchers() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for changed := range p.watchers {
		select {
		case changed <- struct{}{}:
		default:
		}
	}
}
