package pool

import (
	"context"
	"fmt"
	"slices"
	"time"

	"dormouse/internal/state"
	"dormouse/internal/store"
	"dormouse/watcher"
)

const (
	// FullWait is how long a claim waits for room in a full pool.
	FullWait = 3 * time.Second
	// refillDelay keeps a refill from competing with the claim that caused it.
	refillDelay = 500 * time.Millisecond
)

// TakeWarm waits for a warm container, marks it as claimed by the tenant, and briefly delays the pool's refill.
// Tenants get containers in the order of their calls. It fails after the
// workload's wake timeout, or as soon as no container is to be expected.
func (p *Pool) TakeWarm(tenant string) (*Container, error) {
	s := p.set
	ctx, cancel := context.WithTimeoutCause(s.ctx, p.Workload().Sleep.WakeTimeout,
		fmt.Errorf("%w: no container is ready yet", watcher.ErrTimeout))
	defer cancel()
	fullAt := time.Now().Add(FullWait)

	s.mu.Lock()
	defer s.mu.Unlock()
	p.waiters = append(p.waiters, tenant)
	defer func() { p.waiters = slices.DeleteFunc(p.waiters, func(waiter string) bool { return waiter == tenant }) }()
	for {
		warm := slices.DeleteFunc(p.listLocked(store.Warm), (*Container).outdatedLocked)
		if ahead := slices.Index(p.waiters, tenant); len(warm) > ahead && !p.closingLocked() {
			c := warm[0]
			c.state, c.tenant = Claimed, tenant
			if time.Since(p.refillAt) > refillDelay { // a run of claims must not put the refill off for ever
				p.refillAt = time.Now().Add(refillDelay)
			}
			return c, nil
		}
		if err := p.whyNoContainerLocked(fullAt); err != nil {
			return nil, err
		}
		s.RequestSweep()
		changed := s.changed
		s.mu.Unlock()
		select {
		case <-changed:
		case <-time.After(SweepInterval):
		case <-ctx.Done():
		}
		s.mu.Lock()
		if ctx.Err() != nil {
			return nil, context.Cause(ctx)
		}
	}
}

// whyNoContainerLocked returns why a waiting claim cannot expect a container, or
// nil if it should go on waiting. A full pool is no such reason before fullAt.
func (p *Pool) whyNoContainerLocked(fullAt time.Time) error {
	switch {
	case p.set.draining:
		return state.ErrClosed
	case p.deleted:
		return ErrUnknown
	case p.clusterFullAt.After(fullAt) && len(p.listLocked(store.Reserved))+len(p.listLocked(store.Retiring)) == 0:
		return ErrFull
	case len(p.listLocked(store.Creating)) > 0:
		return nil
	case !p.creation.Due():
		return fmt.Errorf("%w: %w", ErrBroken, p.creation.Refusal())
	case time.Now().Before(fullAt):
		return nil
	}
	// A container that is not claimed can make room, unless removing it fails.
	immovable := 0
	for c := range p.containers {
		if c.state.Status() == store.Claimed || c.removal.Err != nil {
			immovable++
		}
	}
	if immovable >= p.Workload().Pool.MaxSize {
		return ErrFull
	}
	return nil
}
