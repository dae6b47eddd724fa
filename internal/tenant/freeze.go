package tenant

import (
	"context"
	"errors"
	"math"
	"os"
	"path/filepath"
	"sync"
	"time"

	"dormouse/internal/state"
	"dormouse/internal/store"
	"dormouse/provider"
)

const (
	// execStart is how long a command is taken to need to begin. An engine
	// refuses one that has not begun when its container is frozen.
	execStart = 2 * time.Second
	// allExecs is the weight that keeps every command from beginning.
	allExecs = math.MaxInt32
)

// app is a tenant's container, as the keeper of its state sees it.
type app struct {
	manager *Manager
	key     store.Key
}

// Freeze takes the tenant's turn, so that nothing claims or stops the container meanwhile.
func (a app) Freeze(ctx context.Context, still func() error) (time.Duration, error) {
	m := a.manager
	s, leave, err := m.takeTurn(ctx, a.key)
	if err != nil {
		return 0, err
	}
	defer leave()

	var reserved bool
	m.locked(func() { reserved = s.container != nil && s.container.Status == store.Reserved })
	c := s.claim
	if reserved {
		return 0, still() // it sleeps
	} else if c == nil {
		return 0, errors.New("its container has yet to be stopped")
	}
	if err := c.starting.Acquire(ctx, allExecs); err != nil {
		return 0, err
	}
	defer c.starting.Release(allExecs)
	c.freezes.Add(1)
	defer c.freezes.Add(1)
	mark := m.frozenMark(c.container.ID)
	_ = os.WriteFile(mark, nil, 0o600) // without it, a crash leaves the app paused until its next request
	defer os.Remove(mark)
	return c.service.Freeze(ctx, still)
}

func (a app) Stable() bool {
	c := a.manager.claimOf(a.key)
	return c != nil && c.wasStable.Load() && a.manager.outcomeOf(c) == state.Ended
}

func (a app) Touch() {
	if c := a.manager.claimOf(a.key); c != nil {
		if _, _, err := c.enter(fileAccess); err == nil {
			c.leave(fileAccess, true)
		}
	}
}

func (m *Manager) frozenMark(id string) string {
	return filepath.Join(m.State.Local.ContainerDir(id), "frozen")
}

// thaw resumes a container that the last process had frozen when it ended.
func (m *Manager) thaw(ctx context.Context, c *container) {
	mark := m.frozenMark(c.ID)
	if _, err := os.Lstat(mark); err != nil {
		return
	}
	// Any other failure means that it was not paused yet, or any more.
	if err := c.factory.Resume(ctx, c.ID); !errors.Is(err, provider.ErrUnavailable) && ctx.Err() == nil {
		os.Remove(mark)
	}
}

// exec runs a command in the claim's container, between freezes.
func (c *claim) exec(ctx context.Context, argv []string) (provider.ExecResult, error) {
	if err := c.starting.Acquire(ctx, 1); err != nil {
		return provider.ExecResult{}, err
	}
	begun := sync.OnceFunc(func() { c.starting.Release(1) })
	defer begun()
	defer time.AfterFunc(execStart, begun).Stop()
	return c.container.factory.Exec(ctx, c.container.engineID, argv)
}
