package watcher

import (
	"context"
	"errors"
	"time"

	"dormouse/provider"
)

// vouchPatience is how long a new connection waits for the engine's word.
const vouchPatience = 3 * time.Second

var errOutdated = errors.New("the container has stopped, and its address may be another's")

// stream returns the number of the engine's event stream, or 0 without one.
func (s *Service) stream() uint64 {
	if lender, ok := s.runtime.(provider.Lender); ok {
		return lender.Stream()
	}
	return 0
}

// voucher returns the Vouch of a target that lasts until valid ends. It asks
// the engine only if an event may have been missed: a run that still goes on
// has had the address all along.
func (s *Service) voucher(valid context.Context) func(context.Context) error {
	if _, lends := s.runtime.(provider.Lender); !lends {
		return nil
	}
	started := s.container.Started
	return func(ctx context.Context) error {
		if stream := s.stream(); stream != 0 && stream == s.seenUnder.Load() {
			return valid.Err()
		}
		ctx, cancel := context.WithTimeout(ctx, vouchPatience)
		defer cancel()
		switch now, err := s.runtime.Inspect(ctx, s.containerID()); {
		case errors.Is(err, provider.ErrNotFound):
		case err != nil, now.State != provider.Stopped && now.Started.Equal(started):
			return valid.Err() // what is awake is served, engine or no engine
		}
		// Until then, the client's next attempt would be given the same address.
		s.Look()
		select {
		case <-valid.Done():
		case <-ctx.Done():
		}
		return errOutdated
	}
}
