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
)

// changeTimeout bounds a change of state, beyond any grace, where the caller does not.
const changeTimeout = 15 * time.Minute

// change does something to a guest, and then has it looked at, whatever came of it.
func (p *Provider) change(ctx context.Context, verb, id string, grace time.Duration, do func(context.Context, *guest) error) error {
	g, err := p.guest(id)
	if err != nil {
		return err
	}
	defer p.locked(func() { p.tell(provider.StateChanged, g) })
	ctx, cancel := context.WithTimeout(ctx, grace+changeTimeout)
	defer cancel()
	if err := do(ctx, g); err != nil {
		return fmt.Errorf("%s guest %d: %w", verb, g.vmid, err)
	}
	return nil
}

// Start implements [provider.Runtime]. It is complete once the guest has an address.
func (p *Provider) Start(ctx context.Context, id string) error {
	return p.change(ctx, "start", id, 0, func(ctx context.Context, g *guest) error {
		// A node that the guest has left would take the order, and fail the task. Asking first finds the right one.
		s, err := p.ask(ctx, g)
		switch {
		case err != nil:
			return err
		case p.suspended(g):
			return errors.New("it is suspended")
		case !s.running():
			if err := p.drive(ctx, g, "start", nil, true); err != nil {
				return err
			}
		}
		return p.awaitAddress(ctx, g)
	})
}

// Stop implements [provider.Runtime]. No signal can be sent: SIGKILL stops the
// guest at once, and any other has its init shut it down.
func (p *Provider) Stop(ctx context.Context, id string, signal config.Signal, grace time.Duration) error {
	if signal == "SIGKILL" {
		grace = 0
	}
	return p.change(ctx, "stop", id, grace, func(ctx context.Context, g *guest) error { return p.stop(ctx, g, grace) })
}

func (p *Provider) stop(ctx context.Context, g *guest, grace time.Duration) error {
	p.locked(g.dropCheckpoint)
	if s, err := p.ask(ctx, g); err != nil || !s.running() {
		return err
	}
	if grace == 0 { // a shutdown with no timeout is never forced
		return p.drive(ctx, g, "stop", nil, false)
	}
	return p.drive(ctx, g, "shutdown", url.Values{"timeout": {fmt.Sprint(int(math.Ceil(grace.Seconds())))}, "forceStop": {"1"}}, false)
}

// drive sees an action through that leaves the guest running, or not.
func (p *Provider) drive(ctx context.Context, g *guest, action string, form url.Values, running bool) error {
	t, err := p.order(ctx, g, action, form)
	if says(err, "already running") || says(err, "not running") {
		return nil // somebody else was quicker
	} else if err != nil {
		return err
	}
	if err := p.api.awaitTask(ctx, t); err != nil {
		return err
	}
	return await(ctx, func() (bool, error) {
		s, err := p.ask(ctx, g)
		// Any other task has done its work, even if the guest has since exited or been started.
		return !t.delegated() || s.running() == running, err
	})
}
