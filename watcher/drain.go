package watcher

import (
	"context"
	"time"

	"dormouse/internal/syncx"
)

// drainPoll is how often Drain looks. Returning a lease tells nobody, so that it stays cheap.
const drainPoll = 10 * time.Millisecond

// Drain returns once no client has a lease, or with the error of ctx. It also
// works on a service that has been removed, whose clients keep their leases, and
// then waits for the clients of its removed dependents too.
func (s *Service) Drain(ctx context.Context) error {
	for {
		var clients int
		s.locked(func() {
			clients = s.leases - s.waiting
			if !s.gone {
				clients -= len(s.dependents) // their holds would never end
			}
		})
		if clients <= 0 {
			return nil
		}
		if err := syncx.Sleep(ctx, drainPoll); err != nil {
			return err
		}
	}
}
