package catalog

import (
	"context"
	"errors"
	"time"

	"dormouse/internal/syncx"
	"dormouse/provider"
)

const (
	firstReconnect = 100 * time.Millisecond
	maxReconnect   = 3 * time.Second
	// connectTimeout bounds the wait for an engine that accepts but never answers.
	connectTimeout = 30 * time.Second
	listTimeout    = 2 * time.Minute
	inspectTimeout = 30 * time.Second
)

var (
	errConnecting = errors.New("not connected yet")
	errSilent     = errors.New("the engine does not answer")
)

// follow keeps up with an engine until ctx ends. It calls tried whenever an
// attempt to connect has had its outcome.
func (c *Catalog) follow(ctx context.Context, src *source, tried func()) {
	for pause := firstReconnect; ; pause = min(2*pause, maxReconnect) {
		began := time.Now()
		err := c.listen(ctx, src, tried)
		if ctx.Err() != nil {
			return
		}
		c.locked(func() {
			if src.err == nil || errors.Is(src.err, errConnecting) {
				c.log.Warn("engine is away; serving what is awake, and reconnecting", "engine", src.Name, "error", err)
			}
			src.err = err
		})
		tried()
		// A stream that is dropped as soon as it opens must keep backing off.
		if time.Since(began) > maxReconnect {
			pause = firstReconnect
		}
		if syncx.Sleep(ctx, pause) != nil {
			return
		}
	}
}

// listen follows one connection. Any failure ends it, so that the next one lists afresh.
func (c *Catalog) listen(ctx context.Context, src *source, listed func()) error {
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	silence := time.AfterFunc(connectTimeout, func() { fail(errSilent) })
	defer silence.Stop()

	fail(src.Provider.Watch(ctx, func(event provider.Event) {
		if src.Tap != nil {
			src.Tap(event)
		}
		var err error
		if event.Kind == provider.Connected {
			silence.Stop()
			if err = c.relist(ctx, src); err == nil {
				listed()
			}
		} else if c.hint(src, event) {
			err = c.reinspect(ctx, src, event.ID)
		}
		if err != nil {
			fail(err)
		}
	}))
	return context.Cause(ctx)
}

// hint passes an event to its service, and reports whether it may change the plan.
func (c *Catalog) hint(src *source, event provider.Event) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	e := src.entries[event.ID]
	if e != nil {
		e.stale = true
		if e.watched != nil {
			e.watched.Look()
		}
	}
	return event.Kind == provider.ListChanged || c.plan.volatile[e]
}

func (c *Catalog) relist(ctx context.Context, src *source) error {
	ctx, cancel := context.WithTimeout(ctx, listTimeout)
	defer cancel()
	containers, err := src.Provider.List(ctx)
	if err != nil {
		return err
	}

	c.mu.Lock()
	defer c.mu.Unlock()
	before := src.entries
	src.entries, src.err = make(map[string]*entry, len(containers)), nil
	for _, container := range containers {
		if e := before[container.ID]; e != nil {
			src.entries[container.ID] = e
			if e.watched != nil {
				e.watched.Look()
			}
		}
		src.store(container)
	}
	c.log.Info("engine connected", "engine", src.Name, "containers", len(containers))
	c.apply()
	return nil
}

func (c *Catalog) reinspect(ctx context.Context, src *source, id string) error {
	ctx, cancel := context.WithTimeout(ctx, inspectTimeout)
	defer cancel()
	found := map[string]*provider.Container{} // nil for one that is gone
	for ids := []string{id}; len(ids) > 0; ids = ids[1:] {
		container, err := src.Provider.Inspect(ctx, ids[0])
		switch {
		case errors.Is(err, provider.ErrNotFound):
			found[ids[0]] = nil
		case err != nil:
			return err
		default:
			if found[ids[0]] = &container; ids[0] == id {
				ids = append(ids, c.staleTwins(src, container)...)
			}
		}
	}

	c.mu.Lock()
	defer c.mu.Unlock()
	for id, container := range found {
		if container == nil {
			delete(src.entries, id)
		} else {
			src.store(*container)
		}
	}
	c.apply()
	return nil
}

// staleTwins lists the containers that this one replaces and that have woken or
// slept since we last looked. Their state decides which of the two counts.
func (c *Catalog) staleTwins(src *source, container provider.Container) (ids []string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	own, composed := replicaOf(container)
	for id, e := range src.entries {
		if other, ok := replicaOf(e.container); composed && ok && other == own && e.stale && id != container.ID {
			ids = append(ids, id)
		}
	}
	return ids
}

func (src *source) store(container provider.Container) {
	if e := src.entries[container.ID]; e != nil {
		e.update(container)
	} else {
		src.entries[container.ID] = newEntry(&src.Engine, src.rank, container)
	}
}
