package tenant

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"dormouse/config"
	"dormouse/watcher"
)

const hookRetryPause = 250 * time.Millisecond

// preRelease runs the hooks of a claim that is ending, for which it wakes the container.
func (m *Manager) preRelease(c *claim) error {
	hooks := c.pool.workload.Load().Hooks.PreRelease
	if len(hooks) == 0 {
		return nil
	}
	lease, err := c.service.Hold(m.ctx)
	if err == nil {
		defer lease.Return()
		err = m.runHooks(c, "pre_release", hooks)
	}
	if err != nil {
		m.emit(c.key, watcher.EventTrouble, "the pre_release hooks did not finish", err)
	}
	return err
}

// runHooks runs them in order, in a container that the caller keeps awake.
func (m *Manager) runHooks(c *claim, point string, hooks []config.Hook) error {
	for i, hook := range hooks {
		err := m.runHook(c, hook)
		for retry := 0; err != nil && hook.OnError == config.Retry && retry < hook.Retries && m.ctx.Err() == nil; retry++ {
			time.Sleep(hookRetryPause)
			err = m.runHook(c, hook)
		}
		if err == nil {
			continue
		}
		// By number: its arguments and its output may hold secrets.
		err = fmt.Errorf("%w: number %d of %s %w", ErrHookFailed, i+1, point, err)
		if hook.OnError != config.Continue {
			return err
		}
		m.emit(c.key, watcher.EventTrouble, "going on", err)
	}
	return nil
}

func (m *Manager) runHook(c *claim, hook config.Hook) error {
	ctx, cancel := context.WithTimeout(m.ctx, hook.Timeout)
	defer cancel()
	result, err := c.exec(ctx, hook.Command)
	switch {
	case errors.Is(err, context.DeadlineExceeded):
		err = fmt.Errorf("took longer than its timeout of %s", hook.Timeout)
	case err != nil:
		err = fmt.Errorf("could not run: %w", err)
	case result.ExitCode != 0:
		err = fmt.Errorf("exited with code %d", result.ExitCode)
	default:
		return nil
	}
	return withOutput(err, slices.Concat(result.Stdout, result.Stderr))
}
