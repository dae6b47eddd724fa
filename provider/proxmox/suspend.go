package proxmox

import (
	"context"
	"errors"
	"fmt"
	"time"

	"dormouse/provider"
	"dormouse/provider/internal/poll"
)

// checkpoint records that a guest has reserved the one directory in which its node keeps a suspended guest.
//
// Proxmox does not freeze a container: it dumps the processes with CRIU and ends them. All guests of a node
// share the dump's directory, and a resume restores whatever is in it. The API shows a suspended guest as
// stopped, so only this record tells the two apart. Losing the record costs a cold start, whereas trusting it
// wrongly would restore stale memory or that of another guest. So it is dropped when in doubt.
type checkpoint struct {
	// node is the node whose directory is reserved, or empty if there is no reservation.
	node string
	// dumped is set between the end of the dump and the beginning of the restore.
	dumped bool
}

// dropCheckpointLocked forgets the guest's checkpoint, so that a paused guest counts as stopped.
func (g *guest) dropCheckpointLocked() {
	g.checkpoint = checkpoint{}
	if g.state == provider.Paused {
		g.state = provider.Stopped
	}
}

// isSuspended reports whether the guest has a complete dump that it can be resumed from.
func (p *Provider) isSuspended(g *guest) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return g.checkpoint.dumped
}

// Pause implements [provider.Runtime]. A guest that cannot be suspended is shut
// down instead, so that it still sleeps, and the error says so.
func (p *Provider) Pause(ctx context.Context, id string) error {
	return p.changeState(ctx, "suspend", id, 0, func(ctx context.Context, g *guest) error {
		if s, err := p.refreshStatus(ctx, g); err != nil {
			return err
		} else if !s.running() {
			return errors.New("it is not running")
		}
		failed := p.suspend(ctx, g)
		if failed == nil {
			return nil
		}
		var grace time.Duration
		p.withLock(func() { grace = g.declared.Sleep.StopTimeout })
		if err := p.stop(ctx, g, grace); err != nil {
			return err
		}
		return fmt.Errorf("it was shut down instead, because %w", failed)
	})
}

// suspend reserves the node's dump directory, has Proxmox dump the guest, and waits until the guest no
// longer runs. It then marks the checkpoint as dumped. A failure does not undo the reservation.
func (p *Provider) suspend(ctx context.Context, g *guest) error {
	if err := p.reserveCheckpoint(g); err != nil {
		return err
	}
	t, err := p.startTask(ctx, g, "suspend", nil)
	if err != nil {
		return err
	}
	if err := p.api.awaitTask(ctx, t); err != nil {
		return err
	}
	return poll.Until(ctx, pollDelay, func() (bool, error) {
		s, err := p.refreshStatus(ctx, g)
		if err != nil || s.running() {
			return false, err
		}
		p.withLock(func() { g.checkpoint.dumped = g.checkpoint.node != "" })
		return true, nil
	})
}

// reserveCheckpoint reserves the dump directory of the guest's node, and fails if that is already reserved.
func (p *Provider) reserveCheckpoint(g *guest) error {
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

// Resume implements [provider.Runtime]. It fails for a guest that is not suspended. An attempt to restore
// the guest uses up its checkpoint, so after a failed one the guest is stopped and can be started.
func (p *Provider) Resume(ctx context.Context, id string) error {
	return p.changeState(ctx, "resume", id, 0, func(ctx context.Context, g *guest) error {
		if _, err := p.refreshStatus(ctx, g); err != nil {
			return err
		} else if !p.isSuspended(g) {
			return errors.New("it is not suspended")
		}
		p.withLock(func() { g.checkpoint.dumped = false })
		defer p.withLock(g.dropCheckpointLocked)
		t, err := p.startTask(ctx, g, "resume", nil)
		if err != nil {
			return err
		}
		// The restore runs in the foreground, so its task lasts as long as the guest does.
		return poll.Until(ctx, pollDelay, func() (bool, error) {
			ended, failed := p.api.taskFinished(ctx, t)
			s, err := p.refreshStatus(ctx, g)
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
