package process

import (
	"context"
	"time"

	"dormouse/provider"
)

// pollInterval is how late we may hear of what the kernel does not tell us: a
// pause from outside, or the end of a process that is not our child.
const pollInterval = time.Second

// Watch implements [provider.Provider].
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

	last, _ := p.snapshot(nil)
	report(provider.Event{Kind: provider.Connected})
	for {
		var poll <-chan time.Time
		now, complete := p.snapshot(last)
		if !complete {
			poll = time.After(pollInterval)
		}
		for name, c := range now {
			if before, known := last[name]; !known {
				report(provider.Event{Kind: provider.ListChanged, ID: name})
			} else if c.State != before.State || !c.Started.Equal(before.Started) {
				report(provider.Event{Kind: provider.StateChanged, ID: name})
			}
			if delete(last, name); c.State != provider.Stopped && poll == nil {
				poll = time.After(pollInterval)
			}
		}
		for name := range last {
			report(provider.Event{Kind: provider.ListChanged, ID: name})
		}
		last = now
		select {
		case <-changed:
		case <-poll:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// snapshot inspects every program. One that cannot be inspected stays as it was in last.
func (p *Provider) snapshot(last map[string]provider.Container) (containers map[string]provider.Container, complete bool) {
	containers, complete = map[string]provider.Container{}, true
	for _, prog := range p.all() {
		c, err := prog.inspect()
		if err != nil {
			containers[c.ID], complete = last[c.ID], false
			continue
		}
		containers[c.ID] = c
	}
	return containers, complete
}

// announce has every Watch look again.
func (p *Provider) announce() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for changed := range p.watchers {
		select {
		case changed <- struct{}{}:
		default:
		}
	}
}
