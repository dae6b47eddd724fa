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

	last := map[string]provider.Container{}
	for name, prog := range p.programs {
		last[name] = prog.inspect()
	}
	report(provider.Event{Kind: provider.Connected})
	for {
		var poll <-chan time.Time
		for name, prog := range p.programs {
			now := prog.inspect()
			if now.State != last[name].State || !now.Started.Equal(last[name].Started) {
				last[name] = now
				report(provider.Event{Kind: provider.StateChanged, ID: name})
			}
			if now.State != provider.Stopped && poll == nil {
				poll = time.After(pollInterval)
			}
		}
		select {
		case <-changed:
		case <-poll:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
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
