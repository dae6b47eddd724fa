package dockerapi

import (
	"context"
	"fmt"

	"github.com/docker/docker/api/types/events"
	"github.com/docker/docker/api/types/filters"
)

// Stream is a subscription to an engine's events. It lasts until its context ends, or it fails.
type Stream struct {
	Messages <-chan events.Message
	Failed   <-chan error
}

// Subscribe returns a stream that misses no event of these types from now on.
// An engine's upgrade ends the last one, so this also agrees on a version again.
func (e *Engine) Subscribe(ctx context.Context, types ...events.Type) (Stream, error) {
	if err := e.renegotiate(ctx); err != nil {
		return Stream{}, err
	}
	api := e.API()
	// The engine answers before it subscribes us. Asking for everything since
	// now, by its own clock, closes that gap.
	info, _ := api.Info(ctx) // a socket proxy may forbid it
	wanted := filters.NewArgs()
	for _, t := range types {
		wanted.Add("type", string(t))
	}
	messages, failed := api.Events(ctx, events.ListOptions{Since: info.SystemTime, Filters: wanted})
	// Events returns once the request has been answered, or has failed.
	select {
	case err := <-failed:
		return Stream{}, Classify(err)
	default:
		return Stream{messages, failed}, nil
	}
}

// Ended explains a stream's failure.
func Ended(ctx context.Context, err error) error {
	if ctx.Err() != nil {
		return ctx.Err()
	}
	return fmt.Errorf("the event stream ended: %w", Classify(err))
}
