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
	// connectTimeout bounds the wait for an engine that accepts a connection but never responds.
	connectTimeout = 30 * time.Second
	listTimeout    = 2 * time.Minute
	inspectTimeout = 30 * time.Second
)

var (
	errConnecting     = errors.New("not connected yet")
	errConnectTimeout = errors.New("the engine does not answer")
)

// follow applies an engine's events to the catalog until ctx ends, and reconnects with
// back-off. It calls attempted each time that an attempt to connect succeeds or fails.
func (c *Catalog) follow(ctx context.Context, src *source, attempted func()) {
	for retry := 0; ; retry++ {
		began := time.Now()
		err := c.followStream(ctx, src, attempted)
		if ctx.Err() != nil {
			return
		}
		c.markUnreachable(src, err)
		attempted()
		// Only a stream that lasted resets the back-off. A stream that is dropped as soon as it opens does not.
		if time.Since(began) > maxReconnect {
			retry = 0
		}
		if syncx.Sleep(ctx, syncx.Backoff(firstReconnect, maxReconnect, retry)) != nil {
			return
		}
	}
}

// markUnreachable records why an engine cannot be reached, and logs that once for each outage.
func (c *Catalog) markUnreachable(src *source, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if src.err == nil || errors.Is(src.err, errConnecting) {
		c.options.Log.Warn("engine is away; serving what is awake, and reconnecting", "engine", src.Name, "error", err)
	}
	src.err = err
}

// followStream opens one event stream, lists the engine's containers, calls listed, and then applies
// each event. It passes every event to OnEvent too. It returns at the first failure, or if it has not
// connected within connectTimeout, so that the next stream begins with a new listing.
func (c *Catalog) followStream(ctx context.Context, src *source, listed func()) error {
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	timeout := time.AfterFunc(connectTimeout, func() { fail(errConnectTimeout) })
	defer timeout.Stop()

	fail(src.Provider.Watch(ctx, func(event provider.Event) {
		c.options.OnEvent(event)
		var err error
		if event.Kind == provider.Connected {
			timeout.Stop()
			if err = c.refreshAll(ctx, src); err == nil {
				listed()
			}
		} else if c.markStale(src, event) {
			err = c.refreshOne(ctx, src, event.ID)
		}
		if err != nil {
			fail(err)
		}
	}))
	return context.Cause(ctx)
}

// markStale marks the entry of the event's container as stale, if there is one, and has the watcher inspect it if it is a
// service. It reports whether the plan may change: the event is ListChanged, or the container is in dependsOnState.
func (c *Catalog) markStale(src *source, event provider.Event) (affectsPlan bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	e := src.entries[event.ID]
	if e != nil {
		e.stale = true
		if e.watched != nil {
			e.watched.Look()
		}
	}
	return event.Kind == provider.ListChanged || c.plan.dependsOnState[e]
}

// refreshAll lists an engine's containers, replaces its entries with them, marks the engine as connected, and replans.
// It has the watcher inspect each service again, since events may have been missed.
func (c *Catalog) refreshAll(ctx context.Context, src *source) error {
	ctx, cancel := context.WithTimeout(ctx, listTimeout)
	defer cancel()
	containers, err := src.Provider.List(ctx)
	if err != nil {
		return err
	}
	c.update(func() {
		previous := src.entries
		src.entries = make(map[string]*entry, len(containers))
		src.err = nil
		for _, container := range containers {
			if e := previous[container.ID]; e != nil {
				src.entries[container.ID] = e
				if e.watched != nil {
					e.watched.Look()
				}
			}
			src.storeLocked(container)
		}
		c.options.Log.Info("engine connected", "engine", src.Name, "containers", len(containers))
	})
	return nil
}

// refreshOne inspects one container, and any stale duplicates of it. It then updates or removes their entries, and replans.
func (c *Catalog) refreshOne(ctx context.Context, src *source, id string) error {
	ctx, cancel := context.WithTimeout(ctx, inspectTimeout)
	defer cancel()
	found := map[string]*provider.Container{} // nil for a container that has been removed
	for queue := []string{id}; len(queue) > 0; queue = queue[1:] {
		next := queue[0]
		container, err := src.Provider.Inspect(ctx, next)
		if errors.Is(err, provider.ErrNotFound) {
			found[next] = nil
			continue
		} else if err != nil {
			return err
		}
		found[next] = &container
		if next == id {
			queue = append(queue, c.staleDuplicates(src, container)...)
		}
	}
	c.update(func() {
		for id, container := range found {
			if container == nil {
				delete(src.entries, id)
			} else {
				src.storeLocked(*container)
			}
		}
	})
	return nil
}

// staleDuplicates returns the ids of the other containers that are the same replica as container,
// as happens while Compose recreates it, and that have changed since they were last inspected.
// Their state decides which of the duplicates becomes the service.
func (c *Catalog) staleDuplicates(src *source, container provider.Container) (ids []string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	own := src.Identify(container)
	for id, e := range src.entries {
		if own.Number != "" && e.replica() == own && e.stale && id != container.ID {
			ids = append(ids, id)
		}
	}
	return ids
}
