// Package fake is an engine in memory, for tests that need to decide how long
// each call takes and how it ends. It works inside a synctest bubble.
package fake

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"dormouse/config"
	"dormouse/provider"
)

// Op is a call to the engine.
type Op string

// The calls.
const (
	Inspect Op = "inspect"
	Start   Op = "start"
	Pause   Op = "pause"
	Resume  Op = "resume"
	Stop    Op = "stop"
	Exec    Op = "exec"
)

// App is what runs in a container. Any of its functions may be nil.
type App struct {
	// Before runs ahead of each call, and may delay it or fail it.
	Before func(ctx context.Context, op Op) error
	// Boot runs when the container has started, and Halt when it has stopped.
	Boot, Halt func()
	// Exec gives a command's exit code.
	Exec func(command []string) int
}

// Engine implements [provider.Provider]. Its zero value has no containers.
type Engine struct {
	mu          sync.Mutex
	containers  map[string]*container
	streams     map[chan provider.Event]struct{}
	unavailable bool
}

type container struct {
	provider.Container
	app    App
	calls  []Op
	signal config.Signal
}

// Create adds a container. Its ID defaults to its name, its state to stopped,
// and its network to loopback.
func (e *Engine) Create(c provider.Container, app App) provider.Container {
	if c.ID == "" {
		c.ID = c.Name
	}
	if c.State == "" {
		c.State = provider.Stopped
	}
	if c.Networks == nil {
		c.Networks = []provider.Network{{Names: []string{"host"}, Host: "127.0.0.1", Reachable: true}}
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.containers == nil {
		e.containers = map[string]*container{}
	}
	e.containers[c.ID] = &container{Container: c, app: app}
	e.announceLocked(provider.ListChanged, c.ID)
	return c
}

// Remove deletes a container, as an outsider would.
func (e *Engine) Remove(id string) {
	e.Exit(id, 137)
	e.mu.Lock()
	defer e.mu.Unlock()
	delete(e.containers, id)
	e.announceLocked(provider.ListChanged, id)
}

// Change edits a container as an outsider would, and announces it as kind.
func (e *Engine) Change(id string, kind provider.EventKind, edit func(*provider.Container)) {
	e.mu.Lock()
	c := e.containers[id]
	if c == nil {
		e.mu.Unlock()
		return
	}
	before := c.State
	edit(&c.Container)
	var hook func()
	if before == provider.Stopped && c.State != provider.Stopped {
		c.ExitCode = 0
		hook = c.app.Boot
		// Runs must differ even where the clock stands still.
		c.Started = slices.MaxFunc([]time.Time{time.Now(), c.Started.Add(1)}, time.Time.Compare)
	} else if before != provider.Stopped && c.State == provider.Stopped {
		hook = c.app.Halt
	}
	e.announceLocked(kind, id)
	e.mu.Unlock()
	if hook != nil {
		hook()
	}
}

// SetState starts, pauses or stops a container as an outsider would.
func (e *Engine) SetState(id string, state provider.State) {
	e.Change(id, provider.StateChanged, func(c *provider.Container) { c.State = state })
}

// Exit stops a container as if its app had exited with code.
func (e *Engine) Exit(id string, code int) {
	e.Change(id, provider.StateChanged, func(c *provider.Container) {
		if c.State != provider.Stopped {
			c.State, c.ExitCode = provider.Stopped, code
		}
	})
}

// SetUnavailable makes the engine unavailable, or available again. While it is unavailable, every call fails and no event stream is open.
func (e *Engine) SetUnavailable(unavailable bool) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.unavailable = unavailable
	if unavailable {
		for events := range e.streams {
			close(events)
		}
		clear(e.streams)
	}
}

// Container returns a container as it is, without counting as a call.
func (e *Engine) Container(id string) provider.Container {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.containers[id].Container
}

// Count returns how often op has been called for a container.
func (e *Engine) Count(id string, op Op) (n int) {
	e.mu.Lock()
	defer e.mu.Unlock()
	for _, called := range e.containers[id].calls {
		if called == op {
			n++
		}
	}
	return n
}

// LastSignal returns the signal of the container's last stop.
func (e *Engine) LastSignal(id string) config.Signal {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.containers[id].signal
}

// call records a call of op, runs the app's Before, and returns the container.
func (e *Engine) call(ctx context.Context, id string, op Op) (*container, error) {
	e.mu.Lock()
	c, unavailable := e.containers[id], e.unavailable
	if c != nil && !unavailable {
		c.calls = append(c.calls, op)
	}
	e.mu.Unlock()
	switch {
	case unavailable:
		return nil, provider.ErrUnavailable
	case c == nil:
		return nil, provider.ErrNotFound
	case c.app.Before != nil:
		return c, c.app.Before(ctx, op)
	}
	return c, nil
}

// move records a call of op, and puts the container in the state to. It fails unless the container is in one of the states from.
func (e *Engine) move(ctx context.Context, id string, op Op, to provider.State, from ...provider.State) error {
	_, err := e.call(ctx, id, op)
	if err != nil {
		return err
	}
	err = provider.ErrNotFound
	e.Change(id, provider.StateChanged, func(c *provider.Container) {
		if !slices.Contains(from, c.State) {
			err = fmt.Errorf("cannot %s a container that is %s", op, c.State)
			return
		}
		c.State = to
		err = nil
	})
	return err
}

// Start implements [provider.Runtime].
func (e *Engine) Start(ctx context.Context, id string) error {
	return e.move(ctx, id, Start, provider.Running, provider.Stopped, provider.Running)
}

// Pause implements [provider.Runtime].
func (e *Engine) Pause(ctx context.Context, id string) error {
	return e.move(ctx, id, Pause, provider.Paused, provider.Running)
}

// Resume implements [provider.Runtime].
func (e *Engine) Resume(ctx context.Context, id string) error {
	return e.move(ctx, id, Resume, provider.Running, provider.Paused)
}

// Stop implements [provider.Runtime].
func (e *Engine) Stop(ctx context.Context, id string, signal config.Signal, _ time.Duration) error {
	e.mu.Lock()
	if c := e.containers[id]; c != nil {
		c.signal = signal
	}
	e.mu.Unlock()
	return e.move(ctx, id, Stop, provider.Stopped, provider.Running, provider.Paused, provider.Stopped)
}

// Inspect implements [provider.Runtime].
func (e *Engine) Inspect(ctx context.Context, id string) (provider.Container, error) {
	c, err := e.call(ctx, id, Inspect)
	if err != nil {
		return provider.Container{}, err
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	return c.Container, nil
}

// Exec implements [provider.Runtime].
func (e *Engine) Exec(ctx context.Context, id string, command []string) (provider.ExecResult, error) {
	c, err := e.call(ctx, id, Exec)
	if err != nil {
		return provider.ExecResult{}, err
	}
	if c.app.Exec == nil {
		return provider.ExecResult{}, errors.New("the app has no commands")
	}
	return provider.ExecResult{ExitCode: c.app.Exec(command)}, nil
}

// List implements [provider.Provider].
func (e *Engine) List(context.Context) ([]provider.Container, error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.unavailable {
		return nil, provider.ErrUnavailable
	}
	var containers []provider.Container
	for _, c := range e.containers {
		containers = append(containers, c.Container)
	}
	return containers, nil
}

// Watch implements [provider.Provider].
func (e *Engine) Watch(ctx context.Context, report func(provider.Event)) error {
	events := make(chan provider.Event, 4096)
	e.mu.Lock()
	if e.unavailable {
		e.mu.Unlock()
		return provider.ErrUnavailable
	}
	if e.streams == nil {
		e.streams = map[chan provider.Event]struct{}{}
	}
	e.streams[events] = struct{}{}
	e.mu.Unlock()
	defer func() {
		e.mu.Lock()
		defer e.mu.Unlock()
		delete(e.streams, events)
	}()

	report(provider.Event{Kind: provider.Connected})
	for {
		select {
		case event, open := <-events:
			if !open {
				return provider.ErrUnavailable
			}
			report(event)
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// announceLocked sends an event to every open event stream.
func (e *Engine) announceLocked(kind provider.EventKind, id string) {
	for events := range e.streams {
		events <- provider.Event{Kind: kind, ID: id}
	}
}
