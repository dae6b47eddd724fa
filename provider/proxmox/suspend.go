package proxmox

import (
	"context"
	"errors"
	"fmt"
	"time"

	"dormouse/provider"
)

// checkpoint is a guest's claim on the one place where its node keeps a suspended guest.
//
// Proxmox does not freeze a container: it dumps the processes with CRIU and
// ends them. All guests of a node share the dump's directory, and a resume
// restores whatever is in it. The API shows a suspended guest as stopped, so
// only this record tells the two apart. To lose it costs a start from cold,
// whereas to trust it wrongly would restore stale or foreign memory: when in
// doubt, it is dropped.
type checkpoint struct {
	// node is empty if there is no claim.
	node string
	// resting is set between the end of the dump and the beginning of the restore.
	resting bool
}

func (g *guest) dropCheckpoint() {
	if g.checkpoint = (checkpoint{}); g.state == provider.Paused {
		g.state = provider.Stopped
	}
}

func (p *Provider) suspended(g *guest) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return g.checkpoint.resting
}

// Pause implements [provider.Runtime]. A guest that cannot be suspended is shut
// down, so that it sleeps all the same; the error says that it is not paused.
func (p *Provider) Pause(ctx context.Context, id string) error {
	return p.change(ctx, "suspend", id, 0, func(ctx context.Context, g *guest) error {
		if s, err := p.ask(ctx, g); err != nil {
			return err
		} else if !s.running() {
			return errors.New("it is not running")
		}
		failed := p.suspend(ctx, g)
		if failed == nil {
			return nil
		}
		var grace time.Duration
		p.locked(func() { grace = g.declared.Sleep.StopTimeout })
		if err := p.stop(ctx, g, grace); err != nil {
			return err
		}
		return fmt.Errorf("it was shut down instead, because %w", failed)
	})
}

func (p *Provider) suspend(ctx context.Context, g *guest) error {
	if err := p.claimCheckpoint(g); err != nil {
		return err
	}
	t, err := p.order(ctx, g, "suspend", nil)
	if err != nil {
		return err
	}
	if err := p.api.awaitTask(ctx, t); err != nil {
		return err
	}
	return await(ctx, func() (bool, error) {
		s, err := p.ask(ctx, g)
		if err != nil || s.running() {
			return false, err
		}
		p.locked(func() { g.checkpoint.resting = g.checkpoint.node != "" })
		return true, nil
	})
}

func (p *Provider) claimCheckpoint(g *guest) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, other := range p.guests {
		if other.checkpoint.node == g.node {
			return fmt.Errorf("node %s can hold one suspended guest, and has guest %d", g.node, other.vmid)
		}
	}
	g.checkpoint = checkpoint{node: g.node}
	return nil
}

// Resume implements [provider.Runtime]. If it fails, the guest is stopped and can be started.
func (p *Provider) Resume(ctx context.Context, id string) error {
	return p.change(ctx, "resume", id, 0, func(ctx context.Context, g *guest) error {
		if _, err := p.ask(ctx, g); err != nil {
			return err
		} else if !p.suspended(g) {
			return errors.New("it is not suspended")
		}
		p.locked(func() { g.checkpoint.resting = false })
		defer p.locked(g.dropCheckpoint)
		t, err := p.order(ctx, g, "resume", nil)
		if err != nil {
			return err
		}
		// The restore runs in the foreground, so its task lasts as long as the guest does.
		return await(ctx, func() (bool, error) {
			ended, failed := p.api.finished(ctx, t)
			s, err := p.ask(ctx, g)
			switch {
			case err != nil || s.PID != 0:
				return true, err
			case ended && failed == nil:
				return true, errors.New("it stopped again at once")
			}
			return false, failed
		})
	})
}
