package proxmox

import (
	"context"
	"errors"
	"fmt"
	"math"
	"net/url"
	"time"

	"dormouse/config"
	"dormouse/provider"
	"dormouse/provider/internal/poll"
)

// changeTimeout limits a change of state, in addition to any grace period, in case
// the caller's context has no deadline.
const changeTimeout = 15 * time.Minute

// changeState calls do for the guest id, with a timeout of grace plus changeTimeout, and puts verb in any
// error. Whatever do returns, it then notifies the running Watch calls that the guest's state may have changed.
func (p *Provider) changeState(ctx context.Context, verb, id string, grace time.Duration, do func(context.Context, *guest) error) error {
	g, err := p.guest(id)
	if err != nil {
		return err
	}
	defer p.withLock(func() { p.notifyLocked(provider.StateChanged, g) })
	ctx, cancel := context.WithTimeout(ctx, grace+changeTimeout)
	defer cancel()
	if err := do(ctx, g); err != nil {
		return fmt.Errorf("%s guest %d: %w", verb, g.vmid, err)
	}
	return nil
}

// Start implements [provider.Runtime]. It returns once the guest has an address, needs none, or has
// stopped again. It fails for a suspended guest.
func (p *Provider) Start(ctx context.Context, id string) error {
	return p.changeState(ctx, "start", id, 0, func(ctx context.Context, g *guest) error {
		// A node that the guest has left would accept the start, and then fail the task.
		// Fetching the status first finds the right node.
		s, err := p.refreshStatus(ctx, g)
		switch {
		case err != nil:
			return err
		case p.isSuspended(g):
			return errors.New("it is suspended")
		case !s.running():
			if err := p.runPowerAction(ctx, g, "start", nil, true); err != nil {
				return err
			}
		}
		return p.awaitAddress(ctx, g)
	})
}

// Stop implements [provider.Runtime]. Proxmox cannot send signals: SIGKILL stops the
// guest at once, and any other signal has the guest's init shut it down.
func (p *Provider) Stop(ctx context.Context, id string, signal config.Signal, grace time.Duration) error {
	if signal == "SIGKILL" {
		grace = 0
	}
	return p.changeState(ctx, "stop", id, grace, func(ctx context.Context, g *guest) error { return p.stop(ctx, g, grace) })
}

// stop shuts a guest down and forces it off after grace, or forces it off at once if grace is zero. It
// first drops any checkpoint, which is all that it does to a guest that is not running.
func (p *Provider) stop(ctx context.Context, g *guest, grace time.Duration) error {
	p.withLock(g.dropCheckpointLocked)
	if s, err := p.refreshStatus(ctx, g); err != nil || !s.running() {
		return err
	}
	if grace == 0 { // a shutdown with no timeout is never forced
		return p.runPowerAction(ctx, g, "stop", nil, false)
	}
	return p.runPowerAction(ctx, g, "shutdown", url.Values{"timeout": {fmt.Sprint(int(math.Ceil(grace.Seconds())))}, "forceStop": {"1"}}, false)
}

// runPowerAction has Proxmox start or stop a guest, and waits until that is done. running is the state
// that the action leads to. It succeeds if Proxmox says that the guest is in that state already.
func (p *Provider) runPowerAction(ctx context.Context, g *guest, action string, form url.Values, running bool) error {
	t, err := p.startTask(ctx, g, action, form)
	if hasReason(err, "already running") || hasReason(err, "not running") {
		return nil // somebody else was quicker
	} else if err != nil {
		return err
	}
	if err := p.api.awaitTask(ctx, t); err != nil {
		return err
	}
	return poll.Until(ctx, pollDelay, func() (bool, error) {
		s, err := p.refreshStatus(ctx, g)
		// A task that was not delegated has done its work, even if the guest has since exited or been started.
		return !t.delegated() || s.running() == running, err
	})
}
