package catalog

import (
	"context"
	"slices"
	"time"

	"dormouse/provider"
	"dormouse/watcher"
)

// drainTimeout is how long the clients of a process get to finish before a reload stops it.
const drainTimeout = 30 * time.Second

// redeclareLocked hands the services of the server file to their engine, and brings the
// entries in line at once. Waiting for the engine's events would leave a moment in
// which an alias has lost its old service and not yet got its new one. applied is
// closed once the new routes are in force.
func (src *source) redeclareLocked(next Engine, applied <-chan struct{}) {
	watched := map[string]*watcher.Service{}
	for id, e := range src.entries {
		watched[id] = e.watched
	}
	renamed := next.Redeclare(func(id string) {
		<-applied
		if service := watched[id]; service != nil {
			ctx, cancel := context.WithTimeout(context.Background(), drainTimeout)
			defer cancel()
			_ = service.Drain(ctx) // what is open by then is cut off
		}
	})
	before := src.names
	src.names = next.names
	if src.entries == nil { // the first listing has yet to come
		return
	}
	for from, to := range renamed {
		src.renameLocked(from, to)
	}
	for _, name := range before {
		if !slices.Contains(next.names, name) {
			delete(src.entries, name)
		}
	}
	for _, name := range next.names {
		if src.entries[name] == nil {
			src.store(provider.Container{ID: name, Name: name, State: provider.Stopped})
			src.entries[name].stale = true // so that the engine is asked what it is really like
		}
	}
}

// renameLocked keeps an entry's service, and with it its leases and its idle clock.
func (src *source) renameLocked(from, to string) {
	e := src.entries[from]
	if e == nil {
		return
	}
	delete(src.entries, from)
	src.entries[to] = e
	e.container.ID, e.container.Name = to, to
	if e.watched != nil {
		e.watched.SetID(to)
	}
}
