package watcher

import (
	"context"
	"errors"
	"fmt"
	"time"

	"dormouse/config"
	"dormouse/provider"
)

// goal is what a lease waits for: a route that answers, or one of Compose's
// conditions. Each is checked apart, so one silent port holds up no other.
type goal struct {
	route     *config.Route
	condition config.Condition
}

// check is the wait for one goal, shared by all who need it.
type check struct {
	ctx    context.Context
	cancel context.CancelFunc

	target  *Target // set when it has passed
	err     error   // set when it has failed
	lastErr error   // why it has not passed yet

	clientHosts []string // that its waiters have asked for, the newest first

	spread *spread // nil unless the container has replicas
}

// ask returns the current run's check for g, which it begins if need be.
func (s *Service) ask(g goal) *check {
	c := s.run.checks[g]
	if c == nil {
		c = &check{}
		c.ctx, c.cancel = context.WithCancel(s.run.ctx)
		s.run.checks[g] = c
		if s.run.up {
			s.launch(g, c)
		}
	}
	return c
}

// launch begins a check of a container that is up.
func (s *Service) launch(g goal, c *check) {
	if address, ok := s.proven[g]; ok || g.condition == config.Started {
		s.pass(g, c, address)
		return
	}
	r := s.run
	deadline := r.began.Add(r.timeout)
	if s.state == Ready {
		deadline = time.Now().Add(r.timeout)
	}
	container := s.container
	if len(container.Replicas) > 0 && g.condition != config.Completed {
		c.spread = &spread{deadline: deadline}
		s.respread(g, c)
		return
	}
	s.watcher.spawn(func() {
		ctx, cancel := context.WithDeadline(c.ctx, deadline)
		defer cancel()
		address, err := s.awaitGoal(ctx, g, c, container, r.timeout)

		s.mu.Lock()
		defer s.mu.Unlock()
		switch {
		case c.ctx.Err() != nil: // dropped meanwhile, or the run is over
		case err == nil:
			s.pass(g, c, address)
		default:
			s.failCheck(g, c, c.explain(err, r.timeout))
		}
	})
}

// explain says of a wait that ran out what it was waiting for.
func (c *check) explain(err error, timeout time.Duration) error {
	if errors.Is(err, context.DeadlineExceeded) {
		return fmt.Errorf("%w after %s: %w; check the app and its port, or raise wake_timeout", ErrTimeout, timeout, c.lastErr)
	}
	return err
}

func (s *Service) pass(g goal, c *check, address provider.Address) {
	if s.proven == nil {
		s.proven = map[goal]provider.Address{}
	}
	s.proven[g] = address
	s.serve(c, &Target{Address: address.String(), Context: c.ctx, Vouch: s.voucher(c.ctx), ReadyAt: time.Now()})
}

func (s *Service) serve(c *check, target *Target) {
	c.target = target
	if s.state == Starting {
		s.succeed()
		s.touch("becoming ready")
		s.enter(Ready)
	}
	s.broadcast()
}

func (s *Service) failCheck(g goal, c *check, err error) {
	c.err = err
	s.dropCheck(g)
	if s.state == Starting && len(s.run.checks) == 0 {
		s.fail(err)
	} else {
		s.emit(Event{Type: EventTrouble, Message: "a part of the service does not answer", Err: err})
	}
}

// dropCheck makes the next lease check g afresh.
func (s *Service) dropCheck(g goal) {
	s.run.checks[g].cancel()
	delete(s.run.checks, g)
	delete(s.proven, g)
	s.broadcast()
}
