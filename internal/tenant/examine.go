package tenant

import (
	"context"
	"errors"
	"fmt"
	"time"

	"dormouse/config"
	"dormouse/internal/store"
	"dormouse/provider"
)

// HandleEngineEvent passes on an event of an engine. It does not block.
func (m *Manager) HandleEngineEvent(event provider.Event) {
	m.mu.Lock()
	defer m.mu.Unlock()
	hint := func(c *container) {
		if c.service != nil {
			c.service.Look()
		}
		// A service follows its container's state, but not its removal.
		if c.service == nil || event.Kind != provider.StateChanged {
			c.suspect = true
			m.poke()
		}
	}
	if event.Kind == provider.Connected {
		for _, c := range m.byEngineID {
			hint(c)
		}
	} else if c := m.byEngineID[event.ID]; c != nil {
		hint(c)
	}
}

// examine finds out whether a suspect container is still of use.
func (m *Manager) examine(c *container, wasWarm bool) {
	ctx, cancel := context.WithTimeout(m.ctx, engineTimeout)
	defer cancel()
	now, err := c.factory.Inspect(ctx, c.engineID)
	m.change(func() {
		c.busy = false
		switch {
		case errors.Is(err, provider.ErrNotFound):
			c.broken = true
		case err == nil && wasWarm && c.Status == store.Warm && !c.stillWarm(now):
			c.pool.noteDeath(c, now)
			c.broken = true
		}
	})
}

// noteDeath backs off from an image whose containers are made well and then die.
// Only a replacement's death shows that: an engine's restart stops them all at once.
func (p *pool) noteDeath(c *container, now provider.Container) {
	if !c.current() || c.Created.Before(p.lastDeath) {
		return
	}
	if time.Since(c.Created) >= stableAfter {
		p.deaths = 0
	}
	if p.deaths > 0 {
		p.creation.failures = p.deaths - 1 // making this one has reset the count
		p.creation.note(fmt.Errorf("a warm container was found %s, with exit code %d", now.State, now.ExitCode))
	}
	p.deaths, p.lastDeath = p.deaths+1, time.Now()
}

func (c *container) stillWarm(now provider.Container) bool {
	return (now.State == provider.Stopped) == (config.Depth(c.Depth) == config.Created)
}
