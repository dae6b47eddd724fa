package syncx

import (
	"context"
	"sync"
)

// Group owns background goroutines: closing it cancels their context and waits for them.
type Group struct {
	ctx    context.Context
	cancel context.CancelFunc
	// mu keeps Go from starting a goroutine that Close would not wait for.
	mu      sync.Mutex
	running sync.WaitGroup
}

// NewGroup returns a group whose context has parent's values. That context does not end with parent.
func NewGroup(parent context.Context) *Group {
	ctx, cancel := context.WithCancel(context.WithoutCancel(parent))
	return &Group{ctx: ctx, cancel: cancel}
}

// Context returns the context that ends when the group is cancelled or closed.
func (g *Group) Context() context.Context { return g.ctx }

// Go runs work in a goroutine of the group, and reports whether it did.
// A group that has been cancelled starts nothing.
func (g *Group) Go(work func()) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.ctx.Err() != nil {
		return false
	}
	g.running.Go(work)
	return true
}

// Cancel ends the group's context, without waiting for its goroutines.
func (g *Group) Cancel() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.cancel()
}

// Close cancels the group, and waits until its goroutines have returned.
func (g *Group) Close() {
	g.Cancel()
	g.running.Wait()
}
