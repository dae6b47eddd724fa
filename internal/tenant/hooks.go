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

const hookRetryDelay = 250 * time.Millisecond

// runPreReleaseHooks wakes the container of a claim that is ending, and runs the workload's pre_release hooks in
// it. Without such hooks it wakes nothing. It publishes a failure as an event, and also returns it.
func (c *claim) runPreReleaseHooks() error {
	hooks := c.workload().Hooks.PreRelease
	if len(hooks) == 0 {
		return nil
	}
	lease, err := c.service.Hold(c.env.ctx)
	if err == nil {
		defer lease.Return()
		err = c.runHooks("pre_release", hooks)
	}
	if err != nil {
		c.env.emit(c.key, watcher.EventTrouble, "the pre_release hooks did not finish", err)
	}
	return err
}

// runHooks runs hooks in order, in a container that the caller keeps awake. After a failure it does as the
// hook's on_error says: it publishes an event and goes on, or it stops with [ErrHookFailed], at once or after
// the retries. point names the list of hooks in errors.
func (c *claim) runHooks(point string, hooks []config.Hook) error {
	for i, hook := range hooks {
		err := c.runHook(hook)
		for retry := 0; err != nil && hook.OnError == config.Retry && retry < hook.Retries && c.env.ctx.Err() == nil; retry++ {
			time.Sleep(hookRetryDelay)
			err = c.runHook(hook)
		}
		if err == nil {
			continue
		}
		// The hook is named by its number, because its arguments and its output may contain secrets.
		err = fmt.Errorf("%w: number %d of %s %w", ErrHookFailed, i+1, point, err)
		if hook.OnError != config.Continue {
			return err
		}
		c.env.emit(c.key, watcher.EventTrouble, "going on", err)
	}
	return nil
}

// runHook runs a hook once, within its timeout. A failure is an [OutputError] with what the hook printed.
func (c *claim) runHook(hook config.Hook) error {
	ctx, cancel := context.WithTimeout(c.env.ctx, hook.Timeout)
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
