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

// Subscribe returns a stream of all events of these types from now on. It also negotiates the API
// version again, since the previous stream may have been ended by an upgrade of the engine.
func (e *Engine) Subscribe(ctx context.Context, types ...events.Type) (Stream, error) {
	if err := e.renegotiate(ctx); err != nil {
		return Stream{}, err
	}
	api := e.API()
	// The engine responds before the subscription takes effect. Asking for all events
	// since the present time, by the engine's own clock, closes that gap.
	info, _ := api.Info(ctx) // a socket proxy may forbid it
	wanted := filters.NewArgs()
	for _, t := range types {
		wanted.Add("type", string(t))
	}
	messages, failed := api.Events(ctx, events.ListOptions{Since: info.SystemTime, Filters: wanted})
	// Events returns once the request has got its response, or has failed.
	select {
	case err := <-failed:
		return Stream{}, Classify(err)
	default:
		return Stream{messages, failed}, nil
	}
}

// StreamError returns the error to report when a stream has failed with err: that
// of ctx if it has ended, and otherwise err with an explanation.
func StreamError(ctx context.Context, err error) error {
	if ctx.Err() != nil {
		return ctx.Err()
	}
	return fmt.Errorf("the event stream ended: %w", Classify(err))
}
