package tenant

import (
	"context"
	"fmt"
	"time"

	"dormouse/internal/store"
	"dormouse/internal/syncx"
	"dormouse/watcher"
)

// seat is a tenant's place in a pool. It exists while the tenant has a
// container, or something is being done for it.
type seat struct {
	key store.Key
	// turn is a lock, held by whatever changes claim or container. Its holder
	// reads them freely, and takes the manager's lock to write them.
	turn      syncx.Semaphore
	claim     *claim
	container *container
	// displaced holds the times of a claim that has lost its container, until it has another.
	displaced *store.Claim
	title     title

	queued int // have the turn, or wait for it
	// attended counts the operations that need it to stay this node's.
	attended int
	flights  map[origin]*flight
	// clientHost is the host that the latest claim was asked for by. It is empty unless that was a request.
	clientHost string
	// claiming holds off requests after a failed claim, tending the sweeper after
	// a failed chore, and replacing the next replacement after the last.
	claiming, tending, replacing backoff
}

// flight is one job, shared by all who wait for it.
type flight struct {
	done    chan struct{}
	err     error
	waiters int
}

// seat finds or makes one. m.mu is held.
func (m *Manager) seat(key store.Key) *seat {
	s := m.seats[key]
	if s == nil {
		s = &seat{key: key, turn: syncx.NewSemaphore(1), flights: map[origin]*flight{}}
		m.seats[key] = s
	}
	return s
}

// vacate drops a seat that nothing needs. m.mu is held.
func (m *Manager) vacate(s *seat) {
	if s.queued+s.attended == 0 && s.container == nil && s.displaced == nil && (s.claiming.err == nil || time.Since(s.claiming.until) > maxBackoff) {
		delete(m.seats, s.key)
	}
}

// enqueue has job run in the seat's turn. It belongs to the manager, so no
// client's leaving cuts it short. landed runs after it, under the lock. m.mu is held.
func (m *Manager) enqueue(s *seat, job func(*seat) error, landed func(error)) *flight {
	f := &flight{done: make(chan struct{})}
	s.queued++
	m.spawn(func() {
		defer close(f.done)
		if s.turn.Acquire(m.ctx) == nil {
			defer s.turn.Release()
			f.err = job(s)
		} else {
			f.err = ErrClosed
		}
		m.locked(func() {
			if s.queued--; landed != nil {
				landed(f.err)
			}
			m.vacate(s)
		})
	})
	return f
}

func (m *Manager) await(ctx context.Context, f *flight) error {
	select {
	case <-f.done:
		if f.err != nil && m.ctx.Err() != nil {
			return ErrClosed // whichever step it cut short
		}
		return f.err
	case <-ctx.Done():
		return context.Cause(ctx)
	case <-m.ctx.Done():
		return ErrClosed
	}
}

// inTurn runs job in the tenant's turn, as its owner, and waits for it.
func (m *Manager) inTurn(ctx context.Context, key store.Key, job func(*seat) error) error {
	var f *flight
	m.locked(func() { f = m.enqueue(m.seat(key), m.asOwner(job), nil) })
	return m.await(ctx, f)
}

// takeTurn is inTurn for work that belongs to the caller, who calls leave.
func (m *Manager) takeTurn(ctx context.Context, key store.Key) (s *seat, leave func(), err error) {
	m.locked(func() { s = m.seat(key); s.queued++ })
	dequeue := func() { m.locked(func() { s.queued--; m.vacate(s) }) }
	if err := s.turn.Acquire(ctx); err != nil {
		dequeue()
		return nil, nil, err
	}
	return s, func() { s.turn.Release(); dequeue() }, nil
}

// origin is who asks for a claim.
type origin int

const (
	// byRequest is a request to the tenant's route.
	byRequest origin = iota
	// byOperator also creates a tenant, and lifts an expiry.
	byOperator
)

// ensureClaim joins the one claim under way for a tenant, or begins it.
func (m *Manager) ensureClaim(ctx context.Context, key store.Key, by origin) error {
	if err := m.awaitEngine(ctx, key.Pool); err != nil {
		return err
	}
	f, err := m.board(key, by, watcher.HostOf(ctx))
	if err != nil {
		return err
	}
	defer m.locked(func() { f.waiters-- })
	return m.await(ctx, f)
}

func (m *Manager) board(key store.Key, by origin, clientHost string) (*flight, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	p, err := m.usable(key.Pool)
	if err != nil {
		return nil, err
	}
	s := m.seat(key)
	f := s.flights[by]
	switch {
	case f == nil && by == byRequest && !s.claiming.due():
		return nil, s.claiming.refusal()
	case f == nil:
		f = m.enqueue(s, func(s *seat) error { return m.claim(s, p, by) }, func(error) { delete(s.flights, by) })
		s.flights[by], s.clientHost = f, clientHost
	case f.waiters >= p.workload.Load().Sleep.MaxHeld:
		return nil, fmt.Errorf("claim %s: %w", key, watcher.ErrQueueFull)
	}
	f.waiters++
	return f, nil
}
