package watcher

import (
	"context"
	"errors"
	"net"
	"time"

	"dormouse/provider"
)

// verifyTimeout is how long a new connection waits for the engine to confirm that the container still runs.
const verifyTimeout = 3 * time.Second

var errStaleAddress = errors.New("the container has stopped, and its address may be another's")

// Target is an address at which a service has been found ready. A route has one
// target for each replica, which its leases share until the target's Context ends.
type Target struct {
	Address string
	// Context ends when the service sleeps, or when the address may have been given
	// to another container. Idle connections to the address must be closed then.
	Context context.Context
	// Dial, if set, is to be called in place of dialling the address.
	Dial func(context.Context) (net.Conn, error)
	// Vouch, if set, is to be called between making a connection and using it. It
	// fails if something other than the service may have accepted the connection.
	Vouch func(context.Context) error
	// ReadyAt is when the address was first found ready after the container's latest
	// start or resume. It is zero for a target that never sleeps.
	ReadyAt time.Time
}

// roundRobin picks each of its targets in turn.
type roundRobin struct {
	targets []*Target
	last    int
}

// nextLocked returns the target for one more lease. There must be at least one target.
func (p *roundRobin) nextLocked() *Target {
	p.last++
	if p.last >= len(p.targets) {
		p.last = 0
	}
	return p.targets[p.last]
}

// newTargetLocked returns a target for an address that is ready now, and that may be used until valid ends.
// If the engine may give the address to another container, the target's Vouch is verifyTarget.
func (s *Service) newTargetLocked(valid context.Context, address provider.Address) *Target {
	target := &Target{Address: address.String(), Context: valid, ReadyAt: time.Now()}
	if _, reusesAddresses := s.engine.runtime.(provider.Lender); reusesAddresses {
		started := s.container.Started
		target.Vouch = func(ctx context.Context) error { return s.verifyTarget(ctx, target, started) }
	}
	return target
}

// verifyTarget returns an error if the target has ended, or its address may no longer belong to the container that was started at the
// given time. It asks the engine only if an event may have been missed, and trusts the address if the engine fails. If the container
// has stopped, restarted or gone, it asks for a refresh, and waits up to verifyTimeout for that to end the target.
func (s *Service) verifyTarget(ctx context.Context, target *Target, started time.Time) error {
	if stream := s.engine.eventStream(); stream != 0 && stream == s.engine.inspectedOnStream.Load() {
		return target.Context.Err()
	}
	ctx, cancel := context.WithTimeout(ctx, verifyTimeout)
	defer cancel()
	switch now, err := s.engine.runtime.Inspect(ctx, s.engine.containerID()); {
	case errors.Is(err, provider.ErrNotFound):
	case err != nil, now.State != provider.Stopped && now.Started.Equal(started):
		return target.Context.Err() // an awake service is served even while the engine is unavailable
	}
	// Until the refresh has ended the target, the client's next attempt would be given the same address.
	s.Look()
	select {
	case <-target.Context.Done():
	case <-ctx.Done():
	}
	return errStaleAddress
}
